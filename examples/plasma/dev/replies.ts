/** The replies of the services that a wallet reads. */
import * as Schema from "effect/Schema"
import { Address, Bytes, Hash, Integer } from "../shared/json.js"

/** `account.get_exitable_utxos`. */
export const Utxos = Schema.Array(
  Schema.Struct({ utxo_pos: Integer, owner: Address, currency: Address, amount: Integer }),
)

/** `account.get_balance`. */
export const Balances = Schema.Array(Schema.Struct({ currency: Address, amount: Integer }))

/** `utxo.get_exit_data`. */
export const ExitData = Schema.Struct({ utxo_pos: Integer, txbytes: Bytes, proof: Bytes })

/** `utxo.get_challenge_data`. */
export const ChallengeData = Schema.Struct({
  exit_id: Integer,
  exiting_tx: Bytes,
  txbytes: Bytes,
  input_index: Schema.Int,
  sig: Bytes,
})

/** `in_flight_exit.get_data`. */
export const InFlightData = Schema.Struct({
  in_flight_tx: Bytes,
  input_txs: Schema.Array(Bytes),
  input_txs_inclusion_proofs: Schema.Array(Bytes),
  in_flight_tx_sigs: Schema.Array(Bytes),
})

/** `status.get`. */
export const Status = Schema.Struct({
  last_validated_child_block_number: Schema.Int,
  last_mined_child_block_number: Schema.Int,
  halted: Schema.Boolean,
  in_flight_exits: Schema.Array(Schema.Struct({ txhash: Hash, is_canonical: Schema.Boolean })),
  services_synced_heights: Schema.Array(Schema.Struct({ service: Schema.String, height: Schema.Int })),
  byzantine_events: Schema.Array(
    Schema.Struct({ event: Schema.String, details: Schema.Record({ key: Schema.String, value: Schema.Unknown }) }),
  ),
})

# Follows a token on a local node. Start the receiver, then the run, with the same WEBHOOK_SECRET:
#
#   export WEBHOOK_SECRET=whsec_$(openssl rand -base64 24) TOKEN=0x…
#   npx tsx examples/config/receiver.ts &
#   npx chainwarden run examples/config/config.yaml

db: state.db
statusPort: 9464

chains:
  local:
    endpoints:
      - ${RPC_WS:-ws://127.0.0.1:8545}
      - url: ${RPC_HTTP:-http://127.0.0.1:8545}
        name: backup
        rateLimit: 25

x-token: &token
  address: ${TOKEN}
  abi: token.json
  events: [Transfer]

listeners:
  payments:
    <<: *token
    finalityMargin: 2
    sink:
      webhook:
        url: http://127.0.0.1:8080/events
        secret: ${WEBHOOK_SECRET}

  large-transfers:
    <<: *token
    sink:
      module: large-transfers.js

replays:
  history:
    <<: *token
    fromBlock: earliest
    sink:
      file: history.ndjson

crosschecks:
  audit:
    <<: *token

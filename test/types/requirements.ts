/** What handlers require shows in the type, and the Store is required exactly when there is a name. */
import { type Chain, CrossChecker, Listener, Replayer, Signal, type Store, type Supervision, Task } from "chainwarden"
import { Context, Effect, type Scope } from "effect"
import { needs, transfers, who } from "./support.js"

class Books extends Context.Tag("Books")<Books, { readonly books: true }>() {}
class Mail extends Context.Tag("Mail")<Mail, { readonly mail: true }>() {}

type Bare = Chain.Chain | Supervision.Supervision
type Stored = Bare | Store.Store

const [books, mail] = [() => Effect.asVoid(Books), () => Effect.asVoid(Mail)]
const named = { name: "a", ...transfers }

needs<Stored>()(Listener.layer(named))
needs<Stored | Books>()(Listener.layer({ ...named, handler: books }))
needs<Stored | Books>()(Listener.layer({ ...named, batchHandler: books }))
needs<Stored | Books | Mail>()(Listener.layer({ ...named, handler: books, onRetract: mail }))
needs<Stored | Books | Mail>()(Listener.layer({ ...named, handler: books, onUndecodable: mail }))
needs<Stored | Books | Mail>()(Listener.layer({ ...named, handler: books, crosscheck: { onMissingLog: mail } }))
needs<Stored>()(Listener.layer({ ...named, handler: () => Listener.follow(who) }))
needs<Stored | Books | Scope.Scope>()(Listener.start({ ...named, handler: books }))
needs<Bare | Books | Mail>()(Replayer.layer({ ...transfers, handler: books, onRetract: mail }))
needs<Bare | Books | Mail>()(Replayer.runAll({ ...transfers, handler: books }, [{ onRetract: mail }]))
needs<Bare | Books>()(Replayer.stream({ ...transfers, onUndecodable: books }))
needs<Stored | Books | Mail>()(CrossChecker.layer({ ...named, onMissingLog: books, onRetract: mail }))

const Post = Task.make({ name: "post", handler: (_: unknown) => mail() })
const gate = () => Effect.as(Books, true)
needs<Store.Store | Supervision.Supervision | Mail>()(Task.layer(Post))
needs<Stored | Books>()(Signal.events({ ...named, tasks: [Post], gate }))
needs<Stored | Books>()(Signal.blocks({ name: "a", tasks: [Post], gate }))

needs<Bare>()(Listener.stream(transfers))
needs<Stored>()(Listener.stream(named))
needs<Bare>()(Replayer.stream(transfers))
needs<Stored>()(Replayer.stream(named))
needs<Bare>()(Replayer.run(transfers))
needs<Stored>()(Replayer.run(named))
needs<Bare>()(Replayer.layer(transfers))
needs<Stored>()(Replayer.layer(named))
needs<Bare | Scope.Scope>()(Replayer.fork(transfers))
needs<Stored | Scope.Scope>()(Replayer.fork(named))
needs<Bare>()(Replayer.runAll(transfers, [{ toBlock: 1 }]))
needs<Stored>()(Replayer.runAll(transfers, [{ toBlock: 1 }, { name: "a" }]))
needs<Bare>()(CrossChecker.retro({ ...transfers, blocks: 1 }))
needs<Stored>()(CrossChecker.retro({ ...named, blocks: 1 }))

declare const perhaps: string | undefined
needs<Stored>()(Replayer.run({ ...transfers, name: perhaps }))
needs<Bare>()(Replayer.run({ ...transfers, name: undefined }))

// @ts-expect-error the check itself notices a service too many
needs<Bare>()(Replayer.run(named))
// @ts-expect-error and one too few
needs<Stored>()(Replayer.run(transfers))

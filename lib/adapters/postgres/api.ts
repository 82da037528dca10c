import type {
  QueryArrayConfig,
  QueryArrayResult,
  QueryConfig,
  QueryConfigValues,
  QueryResult,
  QueryResultRow,
} from 'pg'
import type { Branch, InDoubt, NestedBranch, Participant } from '../../api/transaction.js'

/** What `pg` gives when no type is named. */
type Untyped = QueryResultRow[string]

/** The overloads of `pg`'s own `query` that give a promise. */
export interface PostgresQueries {
  /**
   * Runs one statement in the transaction. It counts even if not awaited, and if it fails, so does
   * the transaction or subtransaction that called `use`.
   *
   * @example
   * const { rows } = await orders.query('select * from orders where id = $1 for update', [17])
   */
  query<R extends unknown[] = Untyped[], I = unknown[]>(
    config: QueryArrayConfig<I>,
    values?: QueryConfigValues<I>,
  ): Promise<QueryArrayResult<R>>
  query<R extends QueryResultRow = Untyped, I = unknown[]>(
    textOrConfig: string | QueryConfig<I>,
    values?: QueryConfigValues<I>,
  ): Promise<QueryResult<R>>
}

/** A transaction's branch in the database, which is one `SERIALIZABLE` transaction there. */
export interface PostgresBranch extends PostgresQueries, Branch {
  nest(): PostgresPart
}

/** A subtransaction's part of the branch, which is a savepoint. */
export interface PostgresPart extends PostgresQueries, NestedBranch {
  nest(): PostgresPart
}

/** What `postgres` gives, for the `participants` of `federate`. */
export interface PostgresParticipant extends Participant<PostgresBranch> {
  begin(context: { id: string; signal: AbortSignal }): PostgresBranch
  /** Lists everything that is prepared in the pool's database. A node picks out its own. */
  inDoubt(): Promise<InDoubt[]>
}

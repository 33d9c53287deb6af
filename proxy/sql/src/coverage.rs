//! How much of a statement is recorded, and why not all.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Coverage {
    Full,
    Partial(Reason),
    None(Reason),
}

impl Coverage {
    /// The coverage, given that something more was missed.
    pub fn less(self, reason: Reason) -> Coverage {
        if self == Coverage::Full { Coverage::Partial(reason) } else { self }
    }
}

/// Why some rows go unrecorded, or a condition unchecked.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    // The table.
    Blind,
    UnknownTable,
    View,
    MaterializedOrForeign,
    LeftOut,
    NotSetUp,
    JustChanged,
    NoXmin,
    Rules,
    RowSecurity,
    MayNotRead,
    MayNotWrite,
    // Code that runs on the server.
    Trigger,
    ForeignKey,
    DefaultOrCheck,
    Policy,
    FunctionUsesTables,
    UnknownFunction,
    MaybeAggregate,
    // The form of a query or a write.
    UnknownExpression,
    Recursive,
    WithUsedWhole,
    SubqueryUsedWhole,
    SubqueryInExpression,
    SubqueryUnderAggregate,
    SubqueryInNamedJoin,
    ByColumnList,
    NoColumns,
    UnderDistinct,
    Aggregated,
    InsertedFrom,
    Unrepeatable,
    MayNotRun,
    WriteInWith,
    WriteInWrite,
    OnlyReadByWrite,
    AssignsKey,
    UpdateWithNoKey,
    NamedExcluded,
    // The condition.
    Condition,
    ConditionInside,
    TextOrder,
    SortKey,
    Join,
    FullJoin,
    AntiJoin,
    Correlated,
    SkipLocked,
    DistinctOn,
    Having,
    WindowFunction,
    ReturnsSets,
    Sample,
    Partition,
    Inherited,
    PolicyHides,
    TriggerSkips,
    MergeSkips,
    Cursor,
    // The kind of statement.
    Merge,
    Explain,
    Truncate,
    Copy,
    Bulk,
    DoBlock,
    Prepared,
    CreatesTable,
    Stored,
    NamesHidden,
    TooLong,
    Unparsed,
    Unreadable,
    // What is found only when it runs.
    RowsLost,
    NotAllFetched,
    NoFirstRow,
    TransactionFull,
    Constant,
    Offset,
    LimitedGroups,
    TooManyRows,
    Dear,
    NoRowToCarry,
    Conflict,
    Resumed,
    RolledBack,
}

impl Reason {
    /// For people.
    pub fn sentence(self) -> &'static str {
        match self {
            Reason::Blind => "the proxy cannot read the schema",
            Reason::UnknownTable => "the table is not known to the proxy",
            Reason::View => "a view",
            Reason::MaterializedOrForeign => "a materialized view or foreign table",
            Reason::LeftOut => "the table is excluded, or cannot be tagged; see cobra doctor",
            Reason::NotSetUp => "the table is not set up",
            Reason::JustChanged => "the table has been made or changed in this transaction",
            Reason::NoXmin => "the table has no xmin to go by; run cobra setup",
            Reason::Rules => "the table has rules",
            Reason::RowSecurity => "a write under row security, which returning its rows could change",
            Reason::MayNotRead => "the role may not read the whole table",
            Reason::MayNotWrite => "the role may not read and write the whole table",
            Reason::Trigger => "a trigger reads or writes other rows",
            Reason::ForeignKey => "a foreign key changes the rows that refer to these",
            Reason::DefaultOrCheck => "a default or a check calls a function that uses tables",
            Reason::Policy => "a row security policy reads other rows",
            Reason::FunctionUsesTables => "it calls a function that uses tables",
            Reason::UnknownFunction => "it calls a function that is not known to the proxy",
            Reason::MaybeAggregate => "it calls a function that may be an aggregate",
            Reason::UnknownExpression => "an expression that the proxy does not follow",
            Reason::Recursive => "a recursive query",
            Reason::WithUsedWhole => "a WITH query that is aggregated, or whose whole row is used",
            Reason::SubqueryUsedWhole => "a subquery whose whole row is used",
            Reason::SubqueryInExpression => {
                "a subquery in an expression, where it cannot be read a second time"
            }
            Reason::SubqueryUnderAggregate => "a subquery under an aggregate, or in a join by column names",
            Reason::SubqueryInNamedJoin => "a subquery in a join by column names",
            Reason::ByColumnList => "a join or alias that goes by the list of columns",
            Reason::NoColumns => "it returns no columns",
            Reason::UnderDistinct => "DISTINCT or a set operation, where it cannot be read a second time",
            Reason::Aggregated => "an aggregate, where it cannot be read a second time",
            Reason::InsertedFrom => "the source of an insert, where it cannot be read a second time",
            Reason::Unrepeatable => "a second read of its rows could lock, fail or find others",
            Reason::MayNotRun => "it cannot be told whether the server had need of a subquery",
            Reason::WriteInWith => "a write inside WITH",
            Reason::WriteInWrite => "a write inside the WITH of another write",
            Reason::OnlyReadByWrite => "a table that a write only reads",
            Reason::AssignsKey => "it assigns a primary key",
            Reason::UpdateWithNoKey => {
                "with no key and no tags, it is not known which rows an update replaces"
            }
            Reason::NamedExcluded => "an upsert on a table that goes by the name excluded",
            Reason::Condition => "its condition has an operator, a function or a type that is not checked",
            Reason::ConditionInside => "the condition of a nested query is not checked",
            Reason::TextOrder => "it orders text under a collation whose order is not known",
            Reason::SortKey => "it stopped before its end, and its order is not checked",
            Reason::Join => "a subquery depends on a column that cannot be returned with it",
            Reason::FullJoin => "the condition of a full join is not checked",
            Reason::AntiJoin => "the rows that kept others out of an outer join are not recorded",
            Reason::Correlated => "a subquery is not checked for the rows that it kept out",
            Reason::SkipLocked => "SKIP LOCKED hides rows that meet its condition",
            Reason::DistinctOn => "DISTINCT ON hides rows that meet its condition",
            Reason::Having => "HAVING hides rows that meet its condition",
            Reason::WindowFunction => "a window function reads rows that are not returned",
            Reason::ReturnsSets => "a function that returns sets may hide rows that meet its condition",
            Reason::Sample => "TABLESAMPLE hides rows that meet its condition",
            Reason::Partition => "the condition on a single partition is not checked",
            Reason::Inherited => {
                "the condition on only some of the tables that inherit from one is not checked"
            }
            Reason::PolicyHides => "row security hides rows that meet its condition",
            Reason::TriggerSkips => "a trigger may pass over rows that meet its condition",
            Reason::MergeSkips => "the rows that a MERGE leaves alone are not recorded",
            Reason::Cursor => "the condition of a cursor is not checked",
            Reason::Merge => "MERGE, before PostgreSQL 17 or inside another statement",
            Reason::Explain => "EXPLAIN",
            Reason::Truncate => "TRUNCATE",
            Reason::Copy => "COPY",
            Reason::Bulk => "an insert of more rows than can be recorded",
            Reason::DoBlock => "a DO block",
            Reason::Prepared => "it was prepared with PREPARE",
            Reason::CreatesTable => "it creates a table",
            Reason::Stored => "it is stored",
            Reason::NamesHidden => "it names the proxy's own columns",
            Reason::TooLong => "it is too long or too deeply nested",
            Reason::Unparsed => "the proxy cannot parse it",
            Reason::Unreadable => "it is too long, malformed, or in an unusual encoding",
            Reason::RowsLost => "some of its rows were too many to record, or were changed by a trigger",
            Reason::NotAllFetched => "a write whose rows were not all fetched at once",
            Reason::NoFirstRow => "a write inside WITH, under a query that returned no first row",
            Reason::TransactionFull => "its transaction has too many rows to record",
            Reason::Constant => "a value in its condition has a form or a type that is not checked",
            Reason::Offset => {
                "OFFSET, WITH TIES, or a limit that is not a constant, hides rows that meet its condition"
            }
            Reason::LimitedGroups => "it stopped at a limit on groups or on distinct rows",
            Reason::TooManyRows => "the rows behind an aggregate or a subquery were too many to record",
            Reason::Dear => "reading its rows a second time took too long, or found too many",
            Reason::NoRowToCarry => {
                "its result had no row that could carry those behind an aggregate or a subquery"
            }
            Reason::Conflict => "the row that an insert conflicted with is not recorded",
            Reason::Resumed => "its rows were fetched in parts, or after later statements",
            Reason::RolledBack => "what was read since the savepoint is left out",
        }
    }
}

package reason

// Why a statement marked write-behind was written through, besides BadHint, ModeOff, Argument,
// Trigger, NoLease, Fenced, NoCatalog and Cancelled. Each has a row in docs/write-behind.md.
const (
	NoJournal     Reason = "no-journal"
	NoMarker      Reason = "no-marker"
	JournalFull   Reason = "journal-full"
	JournalFailed Reason = "journal-failed"
	Transaction   Reason = "transaction"
	NotKeyed      Reason = "not-a-keyed-update"
	Expression    Reason = "expression"
	KeyColumn     Reason = "key-column"
	NotPlain      Reason = "not-a-plain-table"
	Session       Reason = "session"
	Rejected      Reason = "rejected"
	NoRow         Reason = "no-row"
	ChangedRows   Reason = "changed-rows"
)

var throughs = map[Reason][2]string{
	NoJournal:     {"the handle has no journal", "Set cache_journal to a folder that outlasts the process."},
	NoMarker:      {"the database has no table of markers that this login may use", `Run "sqlcache install --dsn DSN"; on MySQL, with --grant LOGIN.`},
	JournalFull:   {"too many writes are waiting", "Raise cache_size, or shorten cache_write_behind."},
	JournalFailed: {"the journal cannot be used", "Check that cache_journal can be written and has room, and that one more connection can be made."},
	BadHint:       {"its hint is misspelt", "Write /* sqlcache:write-behind */."},
	ModeOff:       {"cache_mode is not on", ""},
	Transaction:   {"it is within a transaction", "Run it by itself; with GORM, set SkipDefaultTransaction."},
	NotKeyed:      {"it is not an UPDATE of one row by a unique key, without RETURNING", "Use Exec, and WHERE key = value."},
	Expression:    {"a new value is not made of constants, the time and the column's own value", ""},
	Argument:      {"an argument cannot be journalled as it is", "Pass a number, string, bool, time or bytes, and use each argument once."},
	KeyColumn:     {"it writes a column of a unique, foreign or partition key", ""},
	Trigger:       {"the table has a trigger or a rule, or a column that is set on every update", ""},
	NotPlain:      {"it writes a view, or a table that is unknown, temporary, foreign or under row security", ""},
	Session:       {"the session is read-only, or has changed its role or a setting", "Put the setting in the DSN."},
	Rejected:      {"the database rejects it", ""},
	NoRow:         {"there is no such row", ""},
	ChangedRows:   {"MySQL counts only the rows that change, and it may leave its row as it is", "Add clientFoundRows=true to the DSN."},
	Fenced:        {"another write to the row was being committed", ""},
	NoLease:       {"the handle is out of touch with its peers", ""},
	NoCatalog:     {"the catalog cannot be read", ""},
	Cancelled:     {"its context had ended", ""},
}

// ExplainThrough is Explain for a statement that was written through.
func (r Reason) ExplainThrough() (meaning, advice string) { return throughs[r][0], throughs[r][1] }

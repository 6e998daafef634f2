package reason

// Explain returns why a read with this reason is not cached, to follow
// "because", and a sentence on what to change, which may be empty.
func (r Reason) Explain() (meaning, advice string) {
	if e, ok := explanations[r]; ok {
		return e[0], e[1]
	}
	return "of " + string(r), "See docs/caching.md."
}

const accept = "add /* sqlcache:ttl=5s */ to accept an answer of that age."

var explanations = map[Reason][2]string{
	Hint:            {"it asks not to be", "Take the sqlcache:bypass hint out."},
	BadHint:         {"its hint is misspelt", "Write /* sqlcache:bypass */ or /* sqlcache:ttl=30s */."},
	ModeOff:         {"cache_mode is off", "Set cache_mode=shadow to see what would be cached, or cache_mode=on."},
	Excluded:        {"cache_tables or cache_exclude rules a table out", "Change that option, if the table may be cached."},
	NotSelect:       {"it is no SELECT", ""},
	Script:          {"it holds several statements", "Send them one at a time."},
	NoTable:         {"it reads no table, as health checks do not", "To cache it anyway, " + accept},
	Volatile:        {"it calls a function that has effects, or varies", "If that is your own and does neither, mark it STABLE. For random(), " + accept},
	Clock:           {"it depends on the time", "Pass the time as an argument, rounded so that it repeats, or " + accept},
	Locking:         {"it takes locks", "Leave FOR UPDATE or FOR SHARE out where the lock is not needed."},
	Writes:          {"it writes", ""},
	Untracked:       {"it reads something whose changes cannot be followed", "Keep catalogs, sequences and foreign or virtual tables to queries of their own."},
	Temporary:       {"it reads a temporary table", "Pass its values as arguments instead."},
	ComputedSetting: {"the name of a setting that it reads is computed", "Give current_setting a literal name."},
	Argument:        {"an argument cannot be part of a key", "Pass plain values, slices of them, or types with a Value method."},
	Isolation:       {"its transaction reads from a snapshot of its own", "Read outside the transaction, or make it READ COMMITTED."},
	Aborted:         {"its transaction has failed", ""},
	OwnWrite:        {"its transaction has changed what it reads", ""},
	Busy:            {"its connection still has rows open", "Close them first."},
	Cancelled:       {"its context has ended", ""},
	Fenced:          {"a write that may affect it is committing", ""},
	OpenEnded:       {"reading all its rows might never end", "Give it a LIMIT."},
	NoLease:         {"a peer, NATS or the roster is out of touch", `Run "sqlcache doctor".`},
	NoLock:          {"it got no lock from sqlcache serve", "Check that it is running, and keep transactions short."},
	NoFeed:          {"the feed is broken or behind", `Run "sqlcache doctor".`},
	Uncovered:       {"the triggers do not cover one of its tables", `The feed does not cover one of its tables. If that is new or altered, run "sqlcache install" again.`},
	Oversized:       {"its result is larger than cache_max_entry", "Raise that, or fetch less."},
	NotReused:       {"its results have lately gone unread", "It is cached again once some are read twice."},
	Standby:         {"the server is a standby", "Open a handle on the primary in the same process."},
	Unparsed:        {"the parser does not understand it", "Check its syntax. If the database accepts it, please report it."},
	TooComplex:      {"it is too long or too deeply nested", "Split it, or pass a long list as one array argument."},
	Unsupported:     {"it uses something that is not analysed", "Do without that, or move it to a query of its own."},
	UnknownName:     {"a name is not in the catalog", "Check the spelling, the database and the search path."},
	OpaqueFunction:  {"what a function does cannot be read", "Write it in SQL, or in PL/pgSQL without EXECUTE."},
	Reparsed:        {"the connection may have it prepared with an older meaning", "It is cached again on a new connection."},
	NoCatalog:       {"the catalog cannot be read", `Run "sqlcache doctor".`},
	HiddenCatalog:   {"the login cannot see all that it may use", "Grant the login its privileges on the whole database, with TRIGGER and SHOW VIEW."},
}

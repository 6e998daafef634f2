package my

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// settings are all that a session has set which decides what a statement means and returns.
type settings struct {
	database string
	sqlMode  string
	mode     lexMode
	// key holds every setting that can change a result, and meaning those that a prepared statement keeps.
	key, meaning string
	cohort       string
	utc          bool
	unicode      bool // the server reads text as UTF-8
	// foreign is set if a constant may not mean what it says.
	foreign bool

	autocommit bool
	chains     bool // COMMIT may start another transaction
	isolation  string
}

// otherGrammars are the modes under which we do not know what a statement does.
var otherGrammars = []string{"ORACLE", "MSSQL"}

func (s server) timeLimit() string {
	if s.maria() {
		return "max_statement_time"
	}
	return "max_execution_time"
}

func (s server) settingNames() []string {
	isolation := "transaction_isolation"
	others := []string{"cte_max_recursion_depth", "default_collation_for_utf8mb4", "windowing_use_high_precision"}
	if s.maria() {
		others = []string{"max_recursive_iterations", "old_mode", "default_regex_flags"}
		if major, minor, _ := s.release(); major < 11 || major == 11 && minor < 1 {
			isolation = "tx_isolation"
		}
	}
	names := append([]string{
		"autocommit", "completion_type", isolation, s.timeLimit(),
		"sql_mode", "character_set_client", "character_set_connection", "collation_connection", "time_zone", "system_time_zone",
		"sql_auto_is_null", "character_set_results", "div_precision_increment", "group_concat_max_len", "lc_time_names",
		"default_week_format", "max_sort_length", "sql_select_limit", "max_join_size", "sql_big_selects", "max_allowed_packet",
	}, others...)
	for i := range names {
		names[i] = "@@" + names[i]
	}
	return names
}

func isOn(value string) bool { return value == "1" || value == "ON" }

// askSettings uses no table, so it starts no transaction and keeps the session's warnings.
func (s *session) askSettings(ctx context.Context) *settings {
	if s.settings != nil {
		return s.settings
	}
	srv := s.monitor.server
	values, err := askValues(ctx, s.conn, append(srv.settingNames(), "CURRENT_ROLE()", "DATABASE()")...)
	if err != nil {
		return nil // the user's statement meets the same fault, or none
	}
	v := values[4:]
	sqlMode, client, connection, collation, zone, systemZone := v[0], v[1], v[2], v[3], v[4], v[5]
	set := &settings{
		autocommit: isOn(values[0]), chains: values[1] != "NO_CHAIN", isolation: values[2],
		database: v[len(v)-1], sqlMode: sqlMode, mode: lexModeOf(sqlMode), key: fmt.Sprintf("%q", v),
		utc:     zone == "+00:00" || zone == "UTC" || zone == "SYSTEM" && systemZone == "UTC",
		unicode: strings.HasPrefix(client, "utf8"),
	}
	set.meaning = fmt.Sprintf("%q", []string{set.database, sqlMode, client, collation})
	set.foreign = client != connection || !set.unicode && !slices.Contains([]string{"latin1", "ascii"}, client) || isOn(v[6]) ||
		hasMode(sqlMode, "EMPTY_STRING_IS_NULL", "PAD_CHAR_TO_FULL_LENGTH")
	if strings.Trim(values[3], "0.") != "" {
		set.cohort = values[3]
	}
	s.settings, s.mode = set, set.mode
	return set
}

// An identity is a session's settings and privileges, under one catalog.
type identity struct {
	*settings
	catalog *catalog
	view    *store.View
	// alike is set if the session has had the monitor's privileges all along.
	alike bool
	// until is when the session's privileges must be asked for again, or 0 if the monitor watches them.
	until store.Instant
}

func (id *identity) current() bool {
	return id != nil && id.view.Current() && (id.until == 0 || store.Now() < id.until)
}

// identify returns the session's identity, asking the server if it may have
// changed. It returns nil if there is none to be had.
func (s *session) identify(ctx context.Context) *identity {
	if s.id.current() {
		return s.id
	}
	s.id = nil
	m, began := s.monitor, store.Now()
	set := s.askSettings(ctx)
	cat, err := m.catalog(ctx)
	if set == nil || err != nil {
		return nil
	}
	grants, err := askGrants(ctx, s.conn)
	if err != nil {
		return nil
	}
	// A connection keeps the privileges that it had on the server when it was made,
	// and on its database when it last chose that, whatever is revoked later.
	history := s.firstGrants
	if history == "" || s.reauthorised && grants.digest != s.firstGrants {
		history = "thread " + s.thread
	}
	id := &identity{settings: set, catalog: cat, alike: history == grants.digest && grants.digest == cat.facts.grants.digest}
	if grants.digest != cat.facts.grants.digest { // it has a role of its own
		id.until = began.Add(dialect.PollInterval)
	}
	peers := m.roster.peers()
	key := fmt.Sprintf("%#v %s %s %s", m.server, history, grants.digest, set.key)
	id.view = store.NewView(key, store.Scope{
		Database: m.db, Generation: cat.generation, Checked: &m.checked,
		Coherent: peers.Lease(), Directory: peers.Directory(), Fed: m.tap.following().Lease(),
	})
	// An owner watches only the databases that it has read the catalog of, and no role but its login's.
	if s.dialect.store.Options().Replicas > 0 && id.until == 0 && set.database != "" {
		if home, err := cat.schema(ctx, m.server.fold(set.database)); err == nil {
			id.view = id.view.WithPassport(key + " " + home.digest)
		}
	}
	s.id = id
	return id
}

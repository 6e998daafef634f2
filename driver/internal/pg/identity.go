package pg

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/store"
)

// resultSettings are the built-in settings that can change a result.
var resultSettings = []string{
	"search_path", "TimeZone", "DateStyle", "IntervalStyle", "timezone_abbreviations", "extra_float_digits",
	"bytea_output", "client_encoding", "lc_monetary", "lc_numeric", "lc_time", "row_security",
	"standard_conforming_strings", "backslash_quote", "array_nulls", "transform_null_equals",
	"default_text_search_config", "gin_fuzzy_search_limit", "xmlbinary", "xmloption", "quote_all_identifiers",
}

// A temporary relation is plain if writing it can affect nothing else.
var identitySQL = `SELECT pg_catalog.json_build_object(
	'login', session_user, 'role', current_user, 'path', pg_catalog.current_schemas(true),
	'settings', ` + settingsObject(resultSettings...) + `,
	'others', ` + settingsObject("transaction_isolation", "default_transaction_isolation", "default_transaction_read_only", "statement_timeout", "lock_timeout") + `,
	'temporary', (SELECT pg_catalog.json_object_agg(relname, relkind IN ('r', 'S') AND NOT relhastriggers AND NOT relhasrules
			AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend part JOIN pg_catalog.pg_depend d USING (classid, objid)
				WHERE part.refclassid = 'pg_catalog.pg_class'::pg_catalog.regclass AND part.refobjid = c.oid
					AND d.refclassid = 'pg_catalog.pg_proc'::pg_catalog.regclass))
		FROM pg_catalog.pg_class c WHERE relnamespace = pg_catalog.pg_my_temp_schema() AND pg_catalog.pg_my_temp_schema() <> 0)
)::pg_catalog.text`

func settingsObject(names ...string) string {
	pairs := make([]string, len(names))
	for i, name := range names {
		pairs[i] = fmt.Sprintf("'%s', pg_catalog.current_setting('%[1]s')", name)
	}
	return "pg_catalog.json_build_object(" + strings.Join(pairs, ", ") + ")"
}

// An identity is all about a session that decides what a statement means and returns.
type identity struct {
	Login, Role      string
	Path             []string
	Settings, Others map[string]string
	Temporary        map[string]bool // true if plain

	view               *store.View
	catalog            *catalog
	tap                *tap // nil unless the session's results depend on one
	encoding           encoding
	cohort, searchPath string
	// literalSettings are those that decide what a string becomes as it is parsed.
	literalSettings string
	// foreign is set if the server does not read text as we do.
	foreign, escapesStrings bool
	defaultLevel            level
}

const tempSchema = "pg_temp"

// identify returns the session's identity, asking the server if it may have
// changed. It returns nil if there is none to be had; with an error, if trying
// has made the user's statement fail.
func (s *session) identify(ctx context.Context) (*identity, error) {
	if s.id != nil && s.id.view.Current() {
		return s.id, nil
	}
	s.id = nil
	cat, err := s.monitor.catalog(ctx)
	if err != nil {
		return nil, ctx.Err()
	}
	// A role is asked about again once it is watched, so that no change falls between.
	for {
		id := &identity{catalog: cat}
		if err := s.dialect.askJSON(ctx, s.conn, id, identitySQL); err != nil {
			return nil, s.ownQueryFailed(ctx, err)
		}
		added, err := cat.watch(ctx, id.Login, id.Role)
		if err != nil {
			return nil, ctx.Err()
		}
		if !added {
			s.adopt(id)
			return id, nil
		}
	}
}

func (s *session) adopt(id *identity) {
	m := s.monitor
	for i, schema := range id.Path {
		if strings.HasPrefix(schema, tempSchema+"_") {
			id.Path[i] = tempSchema
		}
	}
	if len(id.Temporary) == 0 {
		id.Path = slices.DeleteFunc(id.Path, func(schema string) bool { return schema == tempSchema })
	}
	digits, _ := strconv.Atoi(id.Settings["extra_float_digits"])
	id.encoding = encoding{
		utc:         slices.Contains([]string{"UTC", "Etc/UTC", "GMT", "Etc/GMT"}, id.Settings["TimeZone"]),
		exactFloats: digits > 0,
		times:       s.dialect.client.Times(s.conn),
	}
	id.foreign = id.Settings["client_encoding"] != "UTF8" || id.Settings["transform_null_equals"] != "off"
	id.escapesStrings = id.Settings["standard_conforming_strings"] != "on"
	if limits := id.Others["statement_timeout"] + " " + id.Others["lock_timeout"]; limits != "0 0" {
		id.cohort = limits
	}
	id.searchPath = id.Settings["search_path"] + " " + id.Role
	for _, name := range []string{"TimeZone", "DateStyle", "IntervalStyle", "timezone_abbreviations", "lc_monetary"} {
		id.literalSettings += id.Settings[name] + "\x00"
	}
	id.defaultLevel = levelNamed(id.Others["default_transaction_isolation"])
	// fmt prints maps in order of their keys.
	key := fmt.Sprintf("%s %t %q %q %q %q %#v %v", m.serverID, s.standby, id.Login, id.Role, id.Path, id.Settings, id.Temporary, id.encoding)
	scope := store.Scope{Database: m.db, Generation: id.catalog.generation, Checked: &m.checked}
	switch pair := m.pairing.Load(); {
	case !s.standby:
		peers := m.startRoster().peers()
		id.tap, scope.Coherent, scope.Directory = m.tap.Load(), peers.Lease(), peers.Directory()
	case pair != nil:
		id.tap, scope.Coherent, scope.Replica = pair.tap, pair.peers, pair.replica
	default:
		scope.Coherent = new(store.Lease) // the pairing has just ended
	}
	scope.Fed = id.tap.following().Lease()
	id.view = store.NewView(key, scope, store.Scope{Database: m.cluster, Generation: id.catalog.clusterGeneration})
	if !s.standby {
		_, digest, _ := strings.Cut(id.catalog.fingerprint, " ") // without this monitor's count of connections
		id.view = id.view.WithPassport(key + " " + digest)
	}

	s.id, s.settings = id, nil
	if s.tx.open {
		s.tx.level, s.tx.owesSnapshot = levelNamed(id.Others["transaction_isolation"]), false
	}
}

// ownQueryFailed returns the error to give the user, if any. Within a
// transaction the failure has aborted it, and so cannot be hidden.
func (s *session) ownQueryFailed(ctx context.Context, err error) error {
	if !s.tx.open && ctx.Err() == nil {
		return nil
	}
	s.Failed(err)
	return err
}

// variant returns the values of the named settings, as part of a key.
func (s *session) variant(ctx context.Context, names []string) (variant string, ok bool, err error) {
	if slices.ContainsFunc(names, func(name string) bool { return s.settings[name] == "" }) {
		const query = `SELECT pg_catalog.json_object_agg(n, pg_catalog.quote_nullable(pg_catalog.current_setting(n, true)))::pg_catalog.text
			FROM pg_catalog.json_array_elements_text($1::pg_catalog.text::pg_catalog.json) n`
		var values map[string]string
		if err := s.dialect.askJSON(ctx, s.conn, &values, query, toJSON(names)); err != nil {
			return "", false, s.ownQueryFailed(ctx, err)
		}
		maps.Copy(values, s.settings)
		s.settings = values
	}
	for _, name := range names {
		variant += s.settings[name] + ","
	}
	return variant, true, nil
}

package lite

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// An identity is all about a connection that decides what a query means and returns.
type identity struct {
	view      *store.View
	temporary []string
	functions map[string][]function
	// dirtyReads is set if it can see what another connection has not committed.
	dirtyReads bool
	// concurrent is set if one more reader could not make a writer fail as busy.
	concurrent bool
}

// A function is a row of PRAGMA function_list.
type function struct {
	arguments                         int // negative if they vary
	builtin, aggregate, deterministic bool
}

// identify returns the session's identity, having checked each schema if that was due.
func (s *session) identify(ctx context.Context) (*identity, error) {
	scopes := []store.Scope{{Database: s.dialect.all, Generation: s.dialect.all.Generation()}}
	for _, a := range s.attached {
		if a.claim == nil {
			continue
		}
		if a.shared {
			scopes = append(scopes, store.Scope{Database: s.dialect.memory, Generation: s.dialect.memory.Generation()})
		}
		var err error
		if a.schema, err = s.checkSchema(ctx, a); err != nil {
			return nil, err
		}
		scope := store.Scope{Database: a.db, Generation: a.schema.generation, Checked: &a.claim.file.checked, Coherent: a.roster.peers().Lease(), Directory: a.roster.peers().Directory()}
		if s.follows(a) {
			scope.Fed = s.tail.follower.Lease()
		}
		scopes = append(scopes, scope)
	}
	if s.id != nil && s.id.view.Current() {
		return s.id, nil
	}

	id := &identity{functions: map[string][]function{}}
	var files, key []string
	for _, a := range s.attached {
		files = append(files, a.alias, a.db.Table("").Database)
	}
	for _, name := range []string{"short_column_names", "full_column_names", "trusted_schema", "reverse_unordered_selects", "read_uncommitted"} {
		value, err := s.pragma(ctx, name)
		if err != nil {
			return nil, err
		}
		key, id.dirtyReads = append(key, value), value != "0" // the last one stands
	}
	journal, err := s.pragma(ctx, "main.journal_mode")
	if err != nil {
		return nil, err
	}
	locking, err := s.pragma(ctx, "main.locking_mode")
	if err != nil {
		return nil, err
	}
	dsn := s.dialect.dsn
	id.concurrent = journal == "wal" && locking == "normal" && len(s.attached) == 1 && dsn != nil && !strings.Contains(*dsn, "cache=shared")
	if id.temporary, err = s.listTemporary(ctx); err != nil {
		return nil, err
	}
	if s.touched {
		key = append(key, rand.Text())
	}
	defined, err := id.listFunctions(ctx, s.conn)
	if err != nil {
		return nil, err
	}
	facts := fmt.Sprintf("%q %q %q", key, id.temporary, defined)
	id.view = store.NewView(fmt.Sprintf("%q %s", files, facts), scopes...)
	if main := s.attached[0]; len(s.attached) == 1 && main.schema != nil && main.claim.file.info != nil && !s.touched { // the peers are those of the main file
		id.view = id.view.WithPassport(fmt.Sprint(facts, " ", main.schema.version, " ", inode(main.claim.file.info)))
	}
	s.id = id
	return id, nil
}

// listTemporary does not name the temp database unless it is open, since that would open it.
func (s *session) listTemporary(ctx context.Context) (names []string, err error) {
	rows, err := dialect.Ask(ctx, s.conn, "PRAGMA database_list")
	if !slices.ContainsFunc(rows, func(row []string) bool { return row[1] == "temp" }) {
		return nil, err
	}
	rows, err = dialect.Ask(ctx, s.conn, "SELECT name FROM temp.sqlite_master WHERE type IN ('table', 'view') ORDER BY 1")
	for _, row := range rows {
		names = append(names, fold(row[0]))
	}
	return names, err
}

// listFunctions returns the names of those that the program has defined.
func (id *identity) listFunctions(ctx context.Context, conn dialect.Conn) (defined []string, err error) {
	const name, builtin, kind, arguments, flags, deterministic = 0, 1, 2, 4, 5, 0x800
	rows, err := dialect.Ask(ctx, conn, "PRAGMA function_list")
	for _, row := range rows {
		n, _ := strconv.Atoi(row[arguments])
		bits, _ := strconv.Atoi(row[flags])
		f := function{arguments: n, builtin: row[builtin] == "1", aggregate: row[kind] != "s", deterministic: bits&deterministic != 0}
		if id.functions[fold(row[name])] = append(id.functions[fold(row[name])], f); !f.builtin {
			defined = append(defined, row[name])
		}
	}
	slices.Sort(defined)
	return defined, err
}

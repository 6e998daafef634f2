package pg

import (
	"context"
	"slices"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/odg"
)

// Reach implements dialect.Deferrer.
func (s *session) Reach(ctx context.Context, step dialect.Step) dialect.Reach {
	everything, src := dialect.Reach{Everything: true}, s.dialect.source(step.Text)
	inert, plain := false, src.selects
	if !plain {
		inert, plain = sortStatements(lex(step.Text))
	}
	s.probe(ctx)
	// Under a stricter level, the first statement to be parsed fixes what all will see.
	switch snapshots := s.tx.open && s.tx.level != readCommitted; {
	case inert || s.tx.aborted:
		return dialect.Reach{}
	case s.tx.unsure || snapshots && !s.tx.underway:
		return everything
	case step.Preparing:
		return dialect.Reach{Everything: src.copies}
	case snapshots && s.tx.level == stricter && src.selects:
		return dialect.Reach{}
	case !plain:
		return everything
	}
	analysed, err := s.Analyse(ctx, step.Text, step.Args, step.Prepared)
	if err != nil {
		return everything
	}
	switch st := analysed.(*statement); {
	case !st.compiled.verdict.Sighted() || st.compiled.everything != "" || st.compiled.schema != "" || st.renamed || st.unforeseen() != "":
		return everything
	case st.compiled.read != nil:
		b := st.bindings()
		return dialect.Reach{Footprint: st.compiled.read.Footprint(&b)}
	default:
		return dialect.Whole(st.compiled.tables)
	}
}

// sortStatements reports whether none of a text's statements uses a table, and
// whether each that does is one whose tables the compiler lists.
func sortStatements(t *tokens) (inert, plain bool) {
	inert, plain = !t.odd, !t.odd
	for _, i := range statementStarts(t) {
		switch {
		case t.is(i, "select", "with", "values", "table", "(", "insert", "update", "delete", "merge"):
			inert = false
		case t.is(i, "commit", "end", "rollback", "abort", "savepoint", "release", "set", "reset", "show", "listen", "unlisten", "notify", "deallocate", "discard", "close"):
		case t.is(i, "begin", "start"):
			plain = false // what follows may take a snapshot
		default:
			inert, plain = false, false
		}
	}
	return inert, plain
}

// lockedSQL gives the tables whose rows the session may have locked, by the names of all in their families.
const lockedSQL = `WITH RECURSIVE family (oid) AS (
		SELECT relation FROM pg_catalog.pg_locks WHERE pid = pg_catalog.pg_backend_pid() AND locktype = 'relation' AND mode <> 'AccessShareLock'
		UNION SELECT inhparent FROM pg_catalog.pg_inherits JOIN family ON family.oid = inhrelid)
	SELECT pg_catalog.to_json(ARRAY(SELECT pg_catalog.format('%I.%I', n.nspname, c.relname)
		FROM family JOIN pg_catalog.pg_class c USING (oid) JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace))::pg_catalog.text`

// Locks implements dialect.Deferrer.
func (s *session) Locks(ctx context.Context, changes []odg.Change) bool {
	if !s.tx.open && !s.tx.unsure {
		return false
	}
	// Asking would take a snapshot, which the transaction may not be ready for.
	if s.tx.unsure || !s.tx.underway && s.tx.level != readCommitted {
		return s.tx.unsure || !s.tx.pending.Empty()
	}
	var locked []string
	if err := s.dialect.askJSON(ctx, s.conn, &locked, lockedSQL); err != nil {
		s.Failed(err)
		return true // and the statement meets the same fault
	}
	return len(locked) > 0 && slices.ContainsFunc(changes, func(c odg.Change) bool { return c.Table.Name == "" || slices.Contains(locked, c.Table.Name) })
}

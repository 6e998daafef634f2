package my

import (
	"context"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/odg"
)

// Reach implements dialect.Deferrer.
func (s *session) Reach(ctx context.Context, step dialect.Step) dialect.Reach {
	if step.Preparing {
		return dialect.Reach{}
	}
	analysed, _ := s.Analyse(ctx, step.Text, step.Args, step.Prepared) // it has no error to give
	st, tx := analysed.(*statement), &s.tx
	c, t := st.compiled, lex(step.Text, s.mode)
	switch everything := (dialect.Reach{Everything: true}); {
	case c.control == script || c.everything != "" || c.schema != "" || st.strays || !c.verdict.Sighted() || c.several || t.has("snapshot") && c.control == begin:
		return everything
	case st.source.nameless:
		return dialect.Reach{}
	case !t.is(0, "select", "with", "(", "values", "table", "insert", "replace", "update", "delete"):
		return everything
	// A transaction locks the parents of what it writes too, and its first read may fix what all will see.
	case tx.unsure || tx.open && (!tx.underway || !tx.relaxed && !tx.hasRead && c.write == nil):
		return everything
	case c.read != nil:
		b := st.bindings()
		return dialect.Reach{Footprint: c.read.Footprint(&b)}
	}
	var tables []odg.Table
	for _, n := range c.reads {
		tables = append(tables, s.monitor.db.Table(n.String()))
	}
	for _, change := range st.Changes() {
		if change.Table.Name == "" {
			return dialect.Reach{Everything: true}
		}
		tables = append(tables, change.Table)
	}
	return dialect.Whole(tables)
}

// noteProgress is called when a statement has run, for Reach.
func (tx *transaction) noteProgress(st *statement, err error) {
	if tx.open && st.source != nil && !st.source.nameless {
		tx.underway, tx.hasRead = true, tx.hasRead || err == nil && st.compiled.read != nil && st.compiled.innoDB
	}
}

// Locks implements dialect.Deferrer.
func (s *session) Locks(context.Context, []odg.Change) bool {
	return s.tx.underway || s.tx.unsure || s.locked
}

package driver

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/hint"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// CacheExplain serves sqlcache.Cache.Explain.
func (c *conn) CacheExplain(ctx context.Context, query string, values []any) (sqlcache.Explanation, error) {
	var e explanation
	if err := c.wake(ctx); err != nil {
		return e.Explanation, err
	}
	args, err := c.convert(values)
	if err != nil {
		return e.Explanation, err
	}
	st, err := c.session.Analyse(ctx, query, args, false)
	if err != nil {
		return e.Explanation, err
	}
	hints := hint.FromContext(ctx)
	var read *dialect.Read
	var refusal dialect.Refusal
	if _, refusal.Reason = c.admit(ctx, &call{args: args}, &hints); refusal.Reason == "" {
		read, refusal, err = st.Read(ctx, hints.TTL)
	}
	if read != nil && c.validates && read.Uncovered {
		read, refusal.Reason, e.Uncovered = nil, reason.Uncovered, true
	}
	if read == nil {
		e.refuse(refusal)
	} else {
		e.describeRead(&lookup{call: call{conn: c}, read: read})
	}
	changes := st.Changes()
	if len(changes) == 0 && refusal.Reason == reason.Writes {
		e.say("It drops or propagates the results that the rows which it turns out to write can affect.")
	}
	e.describeWrite(changes)
	e.describeMarked(ctx, call{conn: c, text: query, args: args})
	e.Affects = c.store.Affected(changes)
	return e.Explanation, err
}

// convert does to arguments what database/sql would.
func (c *conn) convert(values []any) ([]driver.NamedValue, error) {
	args := make([]driver.NamedValue, len(values))
	for i, v := range values {
		arg := &args[i]
		arg.Ordinal, arg.Value = i+1, v
		if named, ok := v.(sql.NamedArg); ok {
			arg.Name, arg.Value = named.Name, named.Value
		}
		err := c.CheckNamedValue(arg)
		if errors.Is(err, driver.ErrSkip) {
			arg.Value, err = driver.DefaultParameterConverter.ConvertValue(arg.Value)
		}
		if err != nil {
			return nil, fmt.Errorf("sqlcache: argument %d: %w", i+1, err)
		}
	}
	return args, nil
}

type explanation struct{ sqlcache.Explanation }

func (e *explanation) say(format string, args ...any) { e.Summary = note(e.Summary, format, args) }

func (e *explanation) advise(format string, args ...any) { e.Advice = note(e.Advice, format, args) }

func note(lines []string, format string, args []any) []string {
	const most = 20
	if line := fmt.Sprintf(format, args...); line != "" && len(lines) < most && !slices.Contains(lines, line) {
		return append(lines, line)
	}
	return lines
}

func (e *explanation) refuse(r dialect.Refusal) {
	e.Reason, e.Detail = string(r.Reason), r.Detail
	meaning, advice := r.Reason.Explain()
	if r.Detail != "" {
		meaning += " (" + r.Detail + ")"
	}
	e.say("It is not cached, because %s.", meaning)
	e.advise("%s", advice)
}

func (e *explanation) describeRead(l *lookup) {
	o, read := l.conn.options, l.read
	e.Cacheable, e.Uncovered = true, read.Uncovered
	switch life := l.lifetime(); {
	case o.Coherence == sqlcache.CoherenceAlex && read.TTL == 0:
		e.say("It is cached, for a share of the time since its tables last changed.")
	case life.MaxAge > 0:
		e.say("It is cached, until it has gone unread for %v, and for at most %v.", life.TTL, life.MaxAge)
	case life.TTL > 0:
		e.say("It is cached, for at most %v.", life.TTL)
	default:
		e.say("It is cached, until a write affects it.")
	}
	if o.Mode == sqlcache.ModeShadow {
		e.say("Under cache_mode=shadow the database still answers it.")
	}
	if read.Uncovered {
		_, advice := reason.Uncovered.Explain()
		e.advise("%s", advice)
	}
	for _, use := range o.Policy.Reduce(read.Plan.Footprint(&read.Bindings)) {
		table, where := describeTable(use.Table), use.Where.String()
		e.Reads = append(e.Reads, fmt.Sprintf("%s (%s) where %s", table, use.Reads, where))
		rows, events := "the rows of "+table+" where "+where, "one is inserted or deleted, or comes or ceases to match"
		if tested := use.Where.Columns(); tested.Empty() {
			rows, events = "every row of "+table, "one is inserted or deleted"
			e.adviseOnWidth(o, table)
		} else if strings.Contains(where, " ?") { // an argument has not been given
			rows = "the rows of " + table + " that its conditions on " + tested.String() + " pick"
		}
		switch reads := use.Reads.String(); reads {
		case "":
		case "*":
			events += ", or changes at all"
		default:
			events += ", or changes in " + reads
		}
		e.say("It depends on %s. A write affects it if %s.", rows, events)
	}
}

func (e *explanation) adviseOnWidth(o *sqlcache.Options, table string) {
	if o.Policy != odg.PolicyValue {
		e.advise("cache_policy=%v ignores conditions. Under cache_policy=value, writes to other rows leave it cached.", o.Policy)
		return
	}
	e.advise("Nothing that can be evaluated picks the rows of %s, so any insert there may drop it. If it is often written, "+
		"compare one of its columns, bare, with a constant or an argument.", table)
}

func (e *explanation) describeWrite(changes []odg.Change) {
	for _, c := range changes {
		e.Writes = append(e.Writes, describeChange(c))
		switch table := describeTable(c.Table); {
		case c.Table.Name == "":
			e.say("It is taken to be able to change anything, so running it empties the cache.")
		case c.Verb == odg.Any:
			e.say("It affects every result that reads %s.", table)
		case c.Verb == odg.Update:
			columns := strings.Replace(c.Changed.String(), "*", "any column", 1)
			e.say("It affects the results that use %s of %s, and could hold a row%s.", columns, table, describeRow(" with ", c.Old))
		default:
			e.say("It affects the results of %s that could hold a row%s.", table, describeRow(" with ", slices.Concat(c.Old, c.New)))
		}
		if c.Table.Name != "" && len(c.Old)+len(c.New) == 0 {
			e.advise("The text does not say which rows of %s it writes. Where the database can return them, they narrow it; "+
				"equalities with constants or arguments always do.", c.Table.Name)
		}
	}
}

func describeTable(t odg.Table) string {
	if t.Name == "" {
		return "every table"
	}
	return t.Name
}

func describeChange(c odg.Change) string {
	switch table := describeTable(c.Table); c.Verb {
	case odg.Insert:
		return "insert into " + table + describeRow(" with ", c.New)
	case odg.Delete:
		return "delete from " + table + describeRow(" where ", c.Old)
	case odg.Update:
		return fmt.Sprintf("update %s (%s)%s", table, c.Changed, describeRow(" where ", c.Old))
	default:
		return "any change to " + table
	}
}

func describeRow(lead string, row odg.Row) string {
	if len(row) == 0 {
		return ""
	}
	cells := make([]string, len(row))
	for i, cell := range row {
		cells[i] = cell.Column + " = " + cell.Value.String()
	}
	return lead + strings.Join(cells, " and ")
}

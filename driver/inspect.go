package driver

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/hint"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// CacheRaw serves sqlcache.Raw.
func (c *conn) CacheRaw(f func(driverConn any) error) error {
	return c.session.Raw(func() error { return f(c.inner) })
}

// CacheInvalidate serves sqlcache.Cache.Invalidate.
func (c *conn) CacheInvalidate(ctx context.Context, tables []string) error {
	return c.session.Invalidate(ctx, tables)
}

// CacheExplain serves sqlcache.Cache.Explain.
func (c *conn) CacheExplain(ctx context.Context, query string, values []any) (e sqlcache.Explanation, err error) {
	args, err := c.convert(values)
	if err != nil {
		return e, err
	}
	st, err := c.session.Analyse(ctx, query, args, false)
	if err != nil {
		return e, err
	}
	for _, change := range st.Changes() {
		e.Writes = append(e.Writes, describeChange(change))
	}
	hints := hint.FromContext(ctx)
	if _, why := c.admit(ctx, call{args: args}, hints); why != "" {
		e.Reason = string(why)
		return e, nil
	}
	read, refusal, err := st.Read(ctx, hints.TTL)
	if e.Reason, e.Detail = string(refusal.Reason), refusal.Detail; read == nil {
		return e, err
	}
	if c.validates && read.Uncovered {
		e.Reason = string(reason.Uncovered)
		return e, nil
	}
	e.Cacheable = true
	for _, use := range c.options.Policy.Reduce(read.Plan.Footprint(&read.Bindings)) {
		e.Reads = append(e.Reads, fmt.Sprintf("%s (%s) where %s", describeTable(use.Table), use.Reads, use.Where))
	}
	return e, nil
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

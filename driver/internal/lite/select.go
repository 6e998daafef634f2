package lite

import (
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/sqlc-dev/meyer/ast"
	"github.com/sqlc-dev/meyer/parser"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
)

// The limits on what is analysed. docs/caching.md states them.
const (
	maxParsedBytes  = 4 << 20
	maxParsedTokens = 250_000
	maxSources      = 256
	maxNodes        = 500_000
	maxNesting      = 1000
)

// compiled is the analysis of one query, for one identity. It is immutable.
type compiled struct {
	verdict    dialect.Verdict
	read       *plan.Plan
	parameters []parameter // by plan.Slot
	open       bool
	uncovered  bool // by the feed
}

type parameter struct {
	sigil  byte
	number int
	name   string
}

// A compiler analyses one query.
type compiler struct {
	ctx     context.Context
	session *session
	id      *identity
	out     compiled
	err     error // from reading the schema

	ctes *cte
	home *attachment // of the view being read, whose names mean its tables

	recursive      bool
	tables         []tableUse
	found, missing bool // whether some name was found, and whether some was not

	sources, nodes, depth, aggregates int
}

type tableUse struct {
	*attachment
	table odg.Table
}

// A cte is a WITH clause in scope. Each of its queries can see all the others.
type cte struct {
	clause *ast.With
	outer  *cte
	open   map[*ast.CTE]bool // being read, so that a use of it is recursive
}

func (c *compiler) size() int {
	const compiledSize, nodeSize = 256, 64
	if c.out.read == nil {
		return compiledSize
	}
	return compiledSize + nodeSize*c.nodes + c.out.read.Size()
}

func (c *compiler) compile(text string) {
	stmt, err := parser.ParseStatement(text)
	s, isSelect := stmt.(*ast.SelectStmt)
	switch {
	case err != nil:
		c.out.verdict.Refuse(reason.Unparsed, err.Error())
		return
	case !isSelect:
		c.out.verdict.Refuse(reason.Writes, "")
		return
	}
	q := c.query(s)
	if len(c.tables) == 0 {
		c.out.verdict.Doubt(reason.NoTable, "")
	}
	if refusal, _ := c.out.verdict.Judge(1); refusal.Reason == "" {
		c.out.read = plan.New(q)
		c.out.open = c.out.open || c.out.read.Open
		// SQLite finds each row only when asked, and cannot be interrupted after the
		// first. A caller who wants just that one must not be made to wait for all.
		if !q.Grouped && len(q.OrderBy) == 0 && q.Limit == nil && (c.recursive || c.out.read.Product) {
			c.out.verdict.Doubt(reason.OpenEnded, "")
		}
	}
}

// enter accounts for one more node, and reports whether the limits allow for it.
// The caller must call leave in either case.
func (c *compiler) enter() bool {
	c.depth++
	if c.nodes++; c.nodes > maxNodes || c.sources > maxSources || c.depth > maxNesting {
		c.out.verdict.Refuse(reason.TooComplex, "too many tables or expressions")
		return false
	}
	return c.err == nil
}

func (c *compiler) leave() { c.depth-- }

func (c *compiler) query(s *ast.SelectStmt) *plan.Select {
	defer c.leave()
	if !c.enter() {
		return &plan.Select{}
	}
	if s.With != nil {
		c.ctes = &cte{clause: s.With, outer: c.ctes, open: map[*ast.CTE]bool{}}
		defer func() { c.ctes = c.ctes.outer }()
	}
	if len(s.Cores) == 1 {
		return c.core(s.Cores[0])
	}
	// The parser hangs the compound's ORDER BY and LIMIT on its last arm, where
	// they count as reads; they can name only outputs, which all do.
	q := &plan.Select{}
	for _, core := range s.Cores {
		arm := c.core(core)
		q.Arms, q.Limited = append(q.Arms, arm), arm.Limited
	}
	return q
}

func (c *compiler) core(core ast.SelectCore) *plan.Select {
	s, ok := core.(*ast.SelectQuery)
	if !ok {
		return &plan.Select{Outputs: []plan.Output{{Expr: plan.Spread{X: c.children(core)}}}, Grouped: true}
	}
	q := &plan.Select{}
	if len(s.From) > 0 {
		q.From = []plan.Source{c.from(s.From)}
	}
	q.Where = c.expr(s.Where)
	aggregates := c.aggregates
	for _, col := range s.Columns {
		q.Outputs = append(q.Outputs, plan.Output{Name: outputName(col), Expr: c.expr(col.Expr)})
	}
	for _, term := range s.OrderBy {
		o := plan.Order{Expr: c.expr(term.Expr), Desc: term.Order == ast.SortDesc}
		o.NullsFirst = term.Nulls == ast.NullsFirst || term.Nulls == ast.NullsDefault && !o.Desc
		if literal, ok := term.Expr.(*ast.Literal); ok && literal.Kind == ast.LitInteger {
			o.Position, _ = strconv.Atoi(literal.Raw)
		}
		q.OrderBy = append(q.OrderBy, o)
	}
	q.Others = append(c.exprs(s.GroupBy...), c.expr(s.Having))
	for _, w := range s.Windows {
		q.Others = append(q.Others, c.children(w))
	}
	if q.Limited = s.Limit != nil; q.Limited {
		count := c.expr(s.Limit.Count)
		q.Skips = s.Limit.Offset != nil
		q.Limit, _ = count.(*plan.Const)
		q.Others = append(q.Others, count, c.expr(s.Limit.Offset))
	}
	q.Grouped = c.aggregates > aggregates || len(s.GroupBy) > 0 || s.Having != nil
	q.Distinct = s.Distinct == ast.DistinctDistinct && !q.Grouped
	q.Grouped = q.Grouped || q.Distinct
	return q
}

func outputName(col *ast.ResultColumn) string {
	if col.Alias != nil {
		return fold(col.Alias.Name)
	}
	for e := col.Expr; ; {
		name := ""
		switch n := e.(type) {
		case *ast.ParenExpr:
			e = n.X
			continue
		case *ast.CollateExpr:
			e = n.X
			continue
		case *ast.Ident:
			name = fold(n.Name)
		case *ast.QualifiedRef:
			name = fold(n.Parts[len(n.Parts)-1].Name)
		}
		if slices.Contains(rowidAliases, name) {
			return "" // it may take the name of the INTEGER PRIMARY KEY
		}
		return name
	}
}

// from joins its items from left to right: a comma binds as tightly as JOIN.
func (c *compiler) from(items []*ast.TableRef) plan.Source {
	left := c.source(items[0])
	for _, item := range items[1:] {
		kind := item.Join.Type
		left = plan.Source{Join: &plan.Join{
			Left: left, Right: c.source(item),
			KeepLeft: kind&ast.JoinLeft != 0, KeepRight: kind&ast.JoinRight != 0,
			On: c.expr(item.On), Using: names(item.Using), Natural: kind&ast.JoinNatural != 0,
		}}
	}
	return left
}

func names(idents []*ast.Ident) []string {
	list := make([]string, len(idents))
	for i, id := range idents {
		list[i] = fold(id.Name)
	}
	return list
}

func (c *compiler) source(item *ast.TableRef) (src plan.Source) {
	c.sources++
	switch {
	case item.Select != nil:
		src.Select = c.query(item.Select)
	case item.Name != nil:
		src = c.named(item.Name, item.Args)
	default:
		defer c.leave()
		if c.enter() {
			src = c.from(item.List)
		}
	}
	if item.Alias != nil {
		src.Alias = fold(item.Alias.Name)
	}
	return src
}

func (c *compiler) named(qualified *ast.QualifiedName, args []ast.Expr) plan.Source {
	name, database := fold(qualified.Name.Name), ""
	src := plan.Source{Alias: name}
	if qualified.Schema != nil {
		database = fold(qualified.Schema.Name)
	} else if c.withQuery(&src) {
		return src
	}
	a, rel := c.resolve(database, name)
	opts := c.session.dialect.store.Options()
	switch {
	case rel == nil && (name == "json_each" || name == "json_tree"):
		src.Others = c.exprs(args...)
	case rel == nil:
		c.missing = true
		c.out.verdict.Refuse(reason.UnknownName, name)
	case rel.table == nil && rel.view == nil:
		c.out.verdict.Refuse(reason.Untracked, name)
	case rel.view != nil:
		c.view(&src, a, rel.view)
	default:
		src.Table = rel.table
		c.tables = append(c.tables, tableUse{a, rel.table.Name})
		if slices.ContainsFunc(rel.table.Columns, func(col plan.Column) bool { return col.Name == "true" || col.Name == "false" }) {
			c.out.verdict.Refuse(reason.Unsupported, "a column named true or false")
		}
	}
	if c.found = c.found || rel != nil; a != nil && (option.Excluded(opts, a.alias, name) || src.Table != nil && !option.Listed(opts, a.alias, name)) {
		c.out.verdict.Refuse(reason.Excluded, name)
	}
	return src
}

// withQuery fills in src if it names a WITH query.
func (c *compiler) withQuery(src *plan.Source) bool {
	for w := c.ctes; w != nil; w = w.outer {
		for _, def := range w.clause.CTEs {
			if fold(def.Name.Name) != src.Alias {
				continue
			}
			if c.recursive = c.recursive || w.open[def]; !w.open[def] { // a recursive one is a compound, so all of it counts as read
				inner := c.ctes
				c.ctes, w.open[def] = w, true
				src.Select, src.Renames = c.query(def.Select), names(def.Columns)
				c.ctes, w.open[def] = inner, false
			}
			return true
		}
	}
	return false
}

func (c *compiler) view(src *plan.Source, home *attachment, def *ast.CreateViewStmt) {
	ctes, outerHome, aggregates := c.ctes, c.home, c.aggregates
	c.ctes, c.home = nil, home
	src.Select = c.query(def.Select)
	c.ctes, c.home, c.aggregates = ctes, outerHome, aggregates
	for _, col := range def.Columns {
		src.Renames = append(src.Renames, fold(col.Name.Name))
	}
}

// resolve finds a table or view. It returns an empty relation, and no
// attachment, for one that it has refused.
func (c *compiler) resolve(database, name string) (*attachment, *relation) {
	candidates := c.session.attached
	switch {
	case strings.HasPrefix(name, "sqlite_"), strings.HasPrefix(name, "pragma_"), install.IsSQLiteOwn(name):
		return nil, &relation{}
	case c.home != nil:
		candidates = []*attachment{c.home}
	case database == "temp", database == "" && slices.Contains(c.id.temporary, name):
		c.out.verdict.Refuse(reason.Temporary, name)
		return nil, &relation{}
	case database != "":
		if candidates = []*attachment{c.session.attachment(database)}; candidates[0] == nil {
			return nil, nil
		}
	}
	for _, a := range candidates {
		if a.claim == nil {
			return nil, &relation{}
		}
		rel, err := c.session.lookUp(c.ctx, a, name)
		if err != nil {
			c.err = err
		}
		if err != nil || rel != nil {
			return a, rel
		}
	}
	return nil, nil
}

package install

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// MySQLValueBytes is how much of a value the triggers log. A longer one is logged as one byte more.
const MySQLValueBytes = 256

// A trigger's name holds digests of its table's name and of its body. So a renamed
// table's are not taken to cover it, and a new one can be made before the old is dropped.
var mysqlTrigger = regexp.MustCompile(`^sqlcache_[iud]_[0-9a-f]{16}_[0-9a-f]{8}$`)

// IsMySQLFeedObject reports whether a table or trigger is one that is installed.
func IsMySQLFeedObject(name string) bool {
	return name == "sqlcache_log" || name == "sqlcache_install" || name == markerTable || mysqlTrigger.MatchString(name)
}

// MySQLTriggerPrefix starts the name of a table's trigger for "i", "u" or "d".
func MySQLTriggerPrefix(table, verb string) string {
	return fmt.Sprintf("sqlcache_%s_%.8x_", verb, sha256.Sum256([]byte(table)))
}

// A MySQLPlan is the statements that bring a database to what was asked. DDL
// commits at once, so they are ordered for a feed to be right after any of them.
type MySQLPlan struct {
	steps []mysqlStep
	// Covered and Uncovered name the database's tables, the latter each with its reason.
	Covered, Uncovered []string
}

type mysqlStep struct{ do, undo string }

func (p *MySQLPlan) add(do, undo string) { p.steps = append(p.steps, mysqlStep{do, undo}) }

// mysqlSession is what the statements are written for. A trigger keeps the mode
// that it was made under. While DDL waits for a table, all others wait behind it.
const mysqlSession = "SET NAMES utf8mb4, sql_mode = 'NO_ENGINE_SUBSTITUTION', autocommit = 1, lock_wait_timeout = 5, sql_select_limit = 18446744073709551615"

// mysqlStart makes the row whose presence tells readers that the feed is there.
func mysqlStart(excluded []string) string {
	return fmt.Sprintf("INSERT IGNORE INTO sqlcache_install VALUES (1, %d, UUID(), 0, 0, UTC_TIMESTAMP(), X'%x')", Version, strings.Join(excluded, ","))
}

// Empty reports whether there is nothing to do.
func (p *MySQLPlan) Empty() bool { return len(p.steps) == 0 }

// Script returns the statements as the mysql and mariadb clients read them.
func (p *MySQLPlan) Script() string {
	script := "DELIMITER ;;\n" + mysqlSession + ";;\n"
	for _, s := range p.steps {
		script += s.do + ";;\n"
	}
	return script + "DELIMITER ;\n"
}

// ErrMySQLPartial is joined to the error of a Run that could not be undone.
var ErrMySQLPartial = errors.New("some of its work could not be undone")

// Run uses the connection that made the plan. If ctx ends or a statement fails, it
// takes back what it has made. It lets a statement finish, so as to know that.
func (p *MySQLPlan) Run(ctx context.Context, conn *sql.Conn) (err error) {
	steady := context.WithoutCancel(ctx)
	done := 0
	for err = ctx.Err(); done < len(p.steps) && err == nil; {
		if _, err = conn.ExecContext(steady, p.steps[done].do); err == nil {
			if done++; done < len(p.steps) {
				err = ctx.Err()
			}
		}
	}
	if err == nil {
		return nil
	}
	// What is dropped cannot be put back, and a table whose old trigger has gone depends on the new one.
	if slices.ContainsFunc(p.steps[:done], func(s mysqlStep) bool { return strings.HasPrefix(s.do, "DROP ") }) {
		return errors.Join(err, ErrMySQLPartial)
	}
	for _, s := range slices.Backward(p.steps[:done]) {
		if s.undo == "" {
			continue
		}
		if _, undoErr := conn.ExecContext(steady, s.undo); undoErr != nil {
			return errors.Join(err, ErrMySQLPartial) // a trigger that stays needs the log to stay
		}
	}
	return err
}

// mysqlState is what a database has.
type mysqlState struct {
	excluded                 []string // by the last install
	started                  bool
	database                 string
	tables, columns          [][]string
	triggers, routines, jobs []string
}

func (s *mysqlState) hasTable(name string) bool {
	return slices.ContainsFunc(s.tables, func(row []string) bool { return row[0] == name })
}

func askMySQL(ctx context.Context, conn *sql.Conn, query string) (all [][]string, err error) {
	rows, err := conn.QueryContext(ctx, query)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	names, err := rows.Columns()
	for err == nil && rows.Next() {
		row, targets := make([]string, len(names)), make([]any, len(names))
		for i := range row {
			targets[i] = &row[i]
		}
		all, err = append(all, row), rows.Scan(targets...)
	}
	return all, errors.Join(err, rows.Err())
}

func readMySQL(ctx context.Context, conn *sql.Conn) (*mysqlState, error) {
	_, err := conn.ExecContext(ctx, mysqlSession)
	ask := func(query string) (rows [][]string) {
		if err == nil {
			rows, err = askMySQL(ctx, conn, "SELECT "+query)
		}
		return rows
	}
	s := &mysqlState{
		database: strings.Join(slices.Concat(ask("IFNULL(DATABASE(), '')")...), ""),
		tables:   ask("table_name, table_type, IFNULL(engine, '') FROM information_schema.tables WHERE table_schema = DATABASE() ORDER BY 1"),
		columns: ask(`table_name, column_name, data_type FROM information_schema.columns
			WHERE table_schema = DATABASE() AND IFNULL(generation_expression, '') = '' ORDER BY ordinal_position`),
		triggers: slices.Concat(ask("trigger_name FROM information_schema.triggers WHERE event_object_schema = DATABASE() ORDER BY 1")...),
		routines: slices.Concat(ask("routine_name FROM information_schema.routines WHERE routine_schema = DATABASE() AND routine_type = 'PROCEDURE'")...),
		jobs:     slices.Concat(ask("event_name FROM information_schema.events WHERE event_schema = DATABASE()")...),
	}
	s.triggers = slices.DeleteFunc(s.triggers, func(name string) bool { return !mysqlTrigger.MatchString(name) })
	if err == nil && s.database == "" {
		err = errors.New("the DSN names no database: put one after its slash")
	}
	if s.hasTable("sqlcache_install") {
		for _, row := range ask("version, excluded FROM sqlcache_install") {
			s.started, s.excluded = true, strings.FieldsFunc(row[1], func(r rune) bool { return r == ',' })
			if row[0] != fmt.Sprint(Version) {
				err = fmt.Errorf("the installed feed is of format %s, and this sqlcache knows format %d: use the one that installed it", row[0], Version)
			}
		}
	}
	return s, err
}

// PlanMySQL works out how to install the triggers in the connection's database.
func PlanMySQL(ctx context.Context, conn *sql.Conn, r Request) (*MySQLPlan, error) {
	s, err := readMySQL(ctx, conn)
	if err != nil {
		return nil, err
	}
	p := new(MySQLPlan)
	if r.Markers {
		p.mark(s, r.Grant)
	}
	if r.onlyMarks() {
		return p, nil
	}
	for _, o := range mysqlObjects {
		if !s.has(o) {
			p.add(o.create, o.drop())
		}
	}
	if !s.started {
		p.add(mysqlStart(nil), "")
	}
	if r.Exclude == nil {
		r.Exclude = s.excluded
	} else if !slices.Equal(r.Exclude, s.excluded) {
		const exclude = "UPDATE sqlcache_install SET excluded = X'%x' WHERE id = 1"
		p.add(fmt.Sprintf(exclude, strings.Join(r.Exclude, ",")), fmt.Sprintf(exclude, strings.Join(s.excluded, ",")))
	}

	var wanted []string
	for _, row := range s.tables {
		switch table := row[0]; {
		case row[1] == "VIEW" || IsMySQLFeedObject(table):
		case option.Excluded(&sqlcache.Options{Exclude: r.Exclude}, s.database, table):
			p.Uncovered = append(p.Uncovered, table+" (excluded)")
		case row[1] != "BASE TABLE" || row[2] != "InnoDB":
			p.Uncovered = append(p.Uncovered, table+" (not a plain InnoDB table)")
		default:
			p.Covered = append(p.Covered, table)
			columns := slices.DeleteFunc(slices.Clone(s.columns), func(c []string) bool { return c[0] != table })
			for _, verb := range []string{"INSERT", "UPDATE", "DELETE"} {
				name, create := mysqlTriggerSQL(table, verb, columns)
				if wanted = append(wanted, name); !slices.Contains(s.triggers, name) {
					p.add(create, "DROP TRIGGER "+name)
				}
			}
		}
	}
	for _, login := range r.Grant {
		p.grant(login, feedGrants...)
	}
	for _, name := range s.triggers {
		if !slices.Contains(wanted, name) {
			p.add("DROP TRIGGER IF EXISTS "+name, "")
		}
	}
	return p, nil
}

type mysqlGrant struct{ privilege, kind, object string }

// feedGrants leave the rows' values out. A login that may read the whole database has them anyway.
var feedGrants = []mysqlGrant{
	{"SELECT", "TABLE", "sqlcache_install"}, {"SELECT (id, table_name, verb, written)", "TABLE", "sqlcache_log"},
	{"EXECUTE", "PROCEDURE", "sqlcache_coverage"}, {"EXECUTE", "PROCEDURE", "sqlcache_prune"},
}

func (p *MySQLPlan) grant(login string, grants ...mysqlGrant) {
	account := mysqlName(login)
	if i := strings.LastIndexByte(login, '@'); i >= 0 {
		account = mysqlName(login[:i]) + "@" + mysqlName(login[i+1:])
	}
	// MariaDB would otherwise make a mistyped login, with no password.
	p.add("SET sql_mode = IF(VERSION() LIKE '%MariaDB%', 'NO_ENGINE_SUBSTITUTION,NO_AUTO_CREATE_USER', @@sql_mode)", "")
	for _, g := range grants {
		on := g.privilege + " ON " + g.kind + " " + g.object
		// If the object was there before, so may the grant have been.
		undo := ""
		if slices.ContainsFunc(p.steps, func(s mysqlStep) bool { return s.undo == "DROP "+g.kind+" IF EXISTS "+g.object }) {
			undo = "REVOKE " + on + " FROM " + account
		}
		p.add("GRANT "+on+" TO "+account, undo)
	}
}

// PlanMySQLUninstall works out how to remove the feed.
func PlanMySQLUninstall(ctx context.Context, conn *sql.Conn) (*MySQLPlan, error) {
	s, err := readMySQL(ctx, conn)
	if err != nil {
		return nil, err
	}
	// A trigger that is hidden from this login would outlive its log, and fail every write.
	if s.hasTable("sqlcache_log") && slices.Contains(s.routines, "sqlcache_coverage") {
		all, err := askMySQL(ctx, conn, "CALL sqlcache_coverage()")
		if err != nil {
			return nil, err
		}
		for _, row := range all {
			if row[0] == "trigger" && mysqlTrigger.MatchString(row[2]) && !slices.Contains(s.triggers, row[2]) {
				s.triggers = append(s.triggers, row[2])
			}
		}
	} else if s.hasTable("sqlcache_log") && len(s.triggers) == 0 && !s.hasTable("sqlcache_install") {
		return nil, errors.New("the table sqlcache_log is not a feed's: drop it yourself, if no trigger writes to it")
	}
	p := new(MySQLPlan)
	if s.hasTable("sqlcache_install") { // readers stop at this, before any table loses a trigger
		p.add("DELETE FROM sqlcache_install WHERE id = 1", mysqlStart(s.excluded))
	}
	for _, name := range s.triggers {
		p.add("DROP TRIGGER IF EXISTS "+name, "")
	}
	for _, o := range slices.Backward(mysqlObjects) {
		if s.has(o) {
			p.add(o.drop(), "")
		}
	}
	return p, nil
}

func mysqlName(name string) string { return "`" + strings.ReplaceAll(name, "`", "``") + "`" }

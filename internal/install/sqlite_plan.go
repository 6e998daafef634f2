package install

import (
	"fmt"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// An SQLitePlan is how to bring one file's install up to date.
type SQLitePlan struct {
	// Statements must run in one transaction. There are none if nothing is needed.
	Statements []string
	// Covered and Uncovered name the file's tables, virtual ones aside.
	Covered, Uncovered []string
	// Coarse names the covered tables for which some writes count as changing every row.
	Coarse []string
}

// SQLite plans an install. With portable, the statements make no use of what is
// installed already, and so suit any file that has the same tables.
func SQLite(ask Ask, r Request, portable bool) (plan SQLitePlan, err error) {
	in, err := readInstallation(ask)
	if err != nil {
		return plan, err
	}
	objects, err := readObjects(ask, "type IN ('table', 'trigger')")
	if err != nil {
		return plan, err
	}
	if slices.ContainsFunc(objects, func(o object) bool {
		return o.kind == "table" && IsSQLiteOwn(sqliteFold(o.name)) && !o.isOurs() && o != sqliteMarkers
	}) {
		return plan, ErrTaken
	}
	if r.Markers {
		plan.Statements = markSQLite(objects, portable)
	}
	if r.onlyMarks() {
		return plan, nil
	}
	if r.Exclude == nil && in.excluded != "" {
		r.Exclude = strings.Split(in.excluded, ",")
	}
	afresh := portable || !in.whole
	var kept, made []object
	var creates []string
	if excluded := sqliteString(strings.Join(r.Exclude, ",")); afresh {
		made = append(slices.Clone(sqliteTables), sqlitePrune)
		for _, o := range made {
			creates = append(creates, o.sql)
		}
		creates = append(creates, fmt.Sprintf("INSERT INTO sqlcache_install (version, excluded) VALUES (%d, %s)", Version, excluded), logEntry("", Any, "NULL"))
	} else if kept = append(slices.Clone(sqliteTables), sqlitePrune); sqliteString(in.excluded) != excluded {
		creates = append(creates, "UPDATE sqlcache_install SET excluded = "+excluded)
	}

	for _, o := range objects {
		if o.kind != "table" || o.isOurs() || o == sqliteMarkers || o.isVirtual() || strings.HasPrefix(sqliteFold(o.name), "sqlite_") || o.isShadow(objects) {
			continue
		}
		if o.name == "" || option.Excluded(&sqlcache.Options{Exclude: r.Exclude}, "main", o.name) {
			plan.Uncovered = append(plan.Uncovered, o.name)
			continue
		}
		t, err := describeTable(ask, o, objects)
		if err != nil {
			return plan, err
		}
		if plan.Covered = append(plan.Covered, o.name); t.opaque || t.opaqueKey {
			plan.Coarse = append(plan.Coarse, o.name)
		}
		if !afresh && t.covered() {
			kept = append(kept, t.triggers...)
			continue
		}
		for _, trigger := range t.wanted() {
			made, creates = append(made, trigger), append(creates, trigger.sql)
		}
		if !afresh { // nothing is known of its past
			creates = append(creates, logEntry(o.name, Any, "NULL"))
		}
	}

	stale := slices.DeleteFunc(objects, func(o object) bool { return !o.isOurs() || slices.Contains(kept, o) })
	if portable {
		stale = append(made, stale...)
	}
	plan.Statements = slices.Concat(drops(stale), creates, plan.Statements)
	return plan, nil
}

// SQLiteUninstall returns the statements that remove the feed, to be run in one transaction.
func SQLiteUninstall(ask Ask) ([]string, error) {
	if _, err := readInstallation(ask); err != nil {
		return nil, err
	}
	objects, err := readObjects(ask, "name GLOB 'sqlcache_*'")
	return drops(slices.DeleteFunc(objects, func(o object) bool { return !o.isOurs() })), err
}

// drops takes the triggers first: without the log, they would fail every write.
func drops(objects []object) (statements []string) {
	seen := map[string]bool{}
	for _, kind := range []string{"trigger", "table"} {
		for _, o := range objects {
			if drop := o.drop(); o.kind == kind && !seen[drop] {
				seen[drop], statements = true, append(statements, drop)
			}
		}
	}
	return statements
}

// SQLiteCoverage returns how to read a table's entries in the log. That is nil
// unless its triggers are just what an install would make now.
func SQLiteCoverage(ask Ask, table string) (*Layout, error) {
	objects, err := readObjects(ask, "type IN ('table', 'trigger') AND tbl_name = ? COLLATE NOCASE", table)
	i := slices.IndexFunc(objects, func(o object) bool { return o.kind == "table" })
	if i < 0 || !slices.ContainsFunc(objects, object.isOurs) {
		return nil, err
	}
	t, err := describeTable(ask, objects[i], objects)
	if err != nil || !t.covered() {
		return nil, err
	}
	return t.layout(), nil
}

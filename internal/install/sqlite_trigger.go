package install

import (
	"fmt"
	"slices"
	"strings"
)

// The triggers must not stand in the way of ALTER TABLE, which refuses to drop a
// column that a trigger cannot do without. So they look a row up with SELECT *,
// within an outer query that has a spare for each name. A name means the spare
// only once the column has gone, or has been renamed.

// The kinds of entry in the log. One of a row with no image is of any row.
const (
	// Gone is of a row that is about to be deleted. An insert that follows may be another transaction's.
	Gone = "gone"
	// Old is of rows that are about to be changed or replaced, and may not be after all.
	Old = "old"
	// New is of a row that has been inserted or changed.
	New = "new"
	// Any is of a whole table or, if it names none, of all.
	Any = "any"
)

// rowidLabel is what a looked-up row calls its rowid.
const rowidLabel = "sqlcache rowid"

func logEntry(table, kind, image string) string {
	return fmt.Sprintf("INSERT INTO sqlcache_log (tbl, kind, image) VALUES (%s, '%s', %s)", sqliteString(sqliteFold(table)), kind, image)
}

// wanted returns the triggers that the table should have.
func (t *liteTable) wanted() []object {
	trigger := func(role, event, when, kind, image string) object {
		name := "sqlcache_" + role + "_" + t.name
		return object{"trigger", name, t.name, fmt.Sprintf("CREATE TRIGGER %s %s ON %s%s BEGIN\n  %s;\nEND",
			sqliteName(name), event, sqliteName(t.name), when, logEntry(t.name, kind, image))}
	}
	if t.opaque {
		return []object{
			trigger("bi", "BEFORE INSERT", "", Any, "NULL"),
			trigger("bu", "BEFORE UPDATE", "", Any, "NULL"),
			trigger("bd", "BEFORE DELETE", "", Any, "NULL"),
		}
	}
	// REPLACE runs no trigger for the rows that it deletes.
	insertWhen, insertImage := t.conflicts("")
	updateWhen, updateImage := t.conflicts(" AND NOT (" + t.identity.matches("OLD") + ")")
	return []object{
		trigger("bi", "BEFORE INSERT", insertWhen, Old, insertImage),
		trigger("ai", "AFTER INSERT", "", New, t.imageOf("NEW")),
		trigger("bu", "BEFORE UPDATE", "", Old, t.imageOf("OLD")),
		// As the newer, it runs first, so that an update's two images are neighbours.
		trigger("bk", "BEFORE UPDATE"+t.keyColumns(), updateWhen, Old, updateImage),
		trigger("au", "AFTER UPDATE", "", New, t.imageOf("NEW")),
		trigger("bd", "BEFORE DELETE", "", Gone, t.imageOf("OLD")),
	}
}

// matches is the condition that r has the same key as row, which is OLD or NEW.
func (k liteKey) matches(row string) string {
	terms := make([]string, len(k))
	for i, part := range k {
		terms[i] = fmt.Sprintf("r.%s = %s.%[1]s COLLATE %[3]s", sqliteName(part.name), row, part.collation)
	}
	return strings.Join(terms, " AND ")
}

func (t *liteTable) lookUp(condition string) string {
	rowid := ""
	if t.rowid != "" {
		rowid = "r." + t.rowid + " AS " + sqliteName(rowidLabel) + ", "
	}
	return "SELECT " + rowid + "* FROM " + sqliteName(t.name) + " AS r WHERE " + condition
}

// spares returns a table of one row, with the given value under each name.
func spares(columns []liteColumn, value, alias string) string {
	list := []string{value + " AS " + sqliteName(rowidLabel)}
	for _, c := range columns {
		list = append(list, value+" AS "+sqliteName(c.name))
	}
	return "(SELECT " + strings.Join(list, ", ") + ") AS " + alias
}

func (t *liteTable) imageOf(row string) string {
	return fmt.Sprintf("(SELECT (SELECT %s\n    FROM (%s) AS r)\n    FROM %s)",
		t.image(), t.lookUp(t.identity.matches(row)), spares(t.columns, unknownValue, "r"))
}

// conflicts returns a WHEN clause and the images of the rows that share a key
// with NEW, and meet a further condition.
func (t *liteTable) conflicts(further string) (when, images string) {
	if t.opaqueKey {
		return "", "NULL"
	}
	var keyed []liteColumn
	var lookUps, found, unsure []string
	for _, key := range t.keys {
		condition := key.matches("NEW") + further
		lookUps = append(lookUps, t.lookUp(condition))
		found = append(found, "EXISTS (SELECT 1 FROM "+sqliteName(t.name)+" AS r WHERE "+condition+")")
		for _, part := range key {
			if part.name == t.rowid || slices.Contains(keyed, part.liteColumn) {
				continue
			}
			if keyed = append(keyed, part.liteColumn); part.defaulted {
				unsure = append(unsure, "(SELECT NEW."+sqliteName(part.name)+" IS NULL)")
			}
		}
	}
	// The limit is for when an index has been dropped, and many rows match.
	images = fmt.Sprintf("(SELECT group_concat(%s, '%s')\n    FROM (%s LIMIT %d) AS r)",
		t.image(), imageSeparator, strings.Join(lookUps, "\n      UNION ALL "), len(lookUps))
	if unsure != nil {
		images = "CASE WHEN " + strings.Join(unsure, " OR ") + " THEN NULL ELSE " + images + " END"
	}
	// A subquery's NEW is the trigger's before it is an outer query's.
	spareNew := spares(keyed, "NULL", "new")
	when = fmt.Sprintf("\n  WHEN (SELECT %s\n    FROM %s, %s)", strings.Join(append(found, unsure...), "\n    OR "), spares(keyed, "NULL", "r"), spareNew)
	return when, fmt.Sprintf("(SELECT %s\n    FROM %s, %s)", images, spares(t.columns, unknownValue, "r"), spareNew)
}

// keyColumns returns an OF clause for the updates that can make rows conflict.
func (t *liteTable) keyColumns() string {
	if t.opaqueKey {
		return ""
	}
	names := slices.Clone(rowidNames)
	for _, c := range t.columns {
		inKey := slices.ContainsFunc(t.keys, func(k liteKey) bool {
			return slices.ContainsFunc(k, func(part keyPart) bool { return part.name == c.name })
		})
		if inKey || c.primary { // an INTEGER PRIMARY KEY has no index
			names = append(names, sqliteName(c.name))
		}
	}
	return " OF " + strings.Join(names, ", ")
}

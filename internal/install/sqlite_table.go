package install

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
)

// Beyond these, a table's triggers would come near SQLite's limits on a statement.
const (
	maxImagedColumns = 500
	maxProbedKeys    = 32
)

// A liteTable is all about a user's table that its triggers depend on.
type liteTable struct {
	name    string
	columns []liteColumn
	// rowid is a name for it that no column has taken. It is empty WITHOUT ROWID.
	rowid string
	// identity finds one row, and keys are all on which two may conflict, identity included.
	identity liteKey
	keys     []liteKey

	// opaque is set if a trigger cannot safely read the table.
	opaque bool
	// opaqueKey is set if it cannot find the rows that a REPLACE is about to delete.
	opaqueKey bool

	triggers []object // ours, as installed
	// preempted is set if a user's trigger is newer than ours, and so runs before
	// them. With RAISE, it could keep them from running, and leave the row changed.
	preempted bool
}

type liteColumn struct {
	name    string
	primary bool
	// imaged is not set for a virtual column, which may call a function that the writer lacks.
	imaged    bool
	generated bool
	// fractional is set if the declared type suggests that it holds floats.
	fractional bool
	// defaulted is set if REPLACE turns a NULL into its default, after the triggers have looked.
	defaulted bool
}

type liteKey []keyPart

type keyPart struct {
	liteColumn
	collation string
}

var (
	rowidNames = []string{"_rowid_", "oid", "rowid"}

	anyCollation     = regexp.MustCompile(`(?i)\bcollate\b`)
	builtinCollation = regexp.MustCompile("(?i)\\bcollate\\s*(?:(?:binary|nocase|rtrim)[\\s,)]|[\"'`\\[](?:binary|nocase|rtrim)[\"'`\\]])")
	wholeOrText      = regexp.MustCompile(`(?i)int|char|clob|text`)
	writeVerb        = regexp.MustCompile(`(?i)\b(?:insert|update|replace|delete)\b`)
	runsAfter        = regexp.MustCompile(`(?i)\bafter\s+$`)
)

func (o object) isVirtual() bool { return strings.HasPrefix(o.sql, "CREATE VIRTUAL TABLE") }

// isShadow goes by the name, since SQLite can tell only if it has the module.
func (o object) isShadow(objects []object) bool {
	return slices.ContainsFunc(objects, func(v object) bool {
		return v.isVirtual() && strings.HasPrefix(sqliteFold(o.name), sqliteFold(v.name)+"_")
	})
}

// mayWriteBefore reports whether a trigger may change rows between our look at
// them and the write. The first verb in its text is its event.
func (o object) mayWriteBefore() bool {
	verbs := writeVerb.FindAllStringIndex(o.sql, 2)
	return len(verbs) > 1 && !runsAfter.MatchString(o.sql[:verbs[0][0]])
}

// describeTable finds the table's triggers among objects.
func describeTable(ask Ask, table object, objects []object) (*liteTable, error) {
	t := &liteTable{name: table.name}
	// Merely to select a column fails in a program that lacks its collation.
	t.opaque = len(anyCollation.FindAllString(table.sql, -1)) > len(builtinCollation.FindAllString(table.sql, -1))
	for _, o := range objects {
		switch {
		case o.kind != "trigger" || sqliteFold(o.table) != sqliteFold(t.name):
		case o.isOurs():
			t.triggers = append(t.triggers, o)
		default:
			t.preempted = t.preempted || len(t.triggers) > 0
			t.opaqueKey = t.opaqueKey || o.mayWriteBefore()
		}
	}
	if err := t.readColumns(ask); err != nil {
		return nil, err
	}
	return t, t.readKeys(ask)
}

func (t *liteTable) readColumns(ask Ask) error {
	const name, declared, notNull, fallback, primary, hidden, virtual = 1, 2, 3, 4, 5, 6, "2"
	rows, err := ask("PRAGMA main.table_xinfo(" + sqliteName(t.name) + ")")
	for _, row := range rows {
		folded := sqliteFold(row[name])
		t.columns = append(t.columns, liteColumn{
			name: row[name], primary: row[primary] != "0", generated: row[hidden] != "0", imaged: row[hidden] != virtual,
			fractional: !wholeOrText.MatchString(row[declared]), defaulted: row[notNull] != "0" && row[fallback] != "",
		})
		// A subquery cannot have a column named true or false.
		t.opaque = t.opaque || folded == "true" || folded == "false" || folded == rowidLabel
	}
	t.opaque = t.opaque || len(rows) > maxImagedColumns
	return err
}

func (t *liteTable) readKeys(ask Ask) error {
	const name, unique, origin, partial = 1, 2, 3, 4
	indexes, err := ask("PRAGMA main.index_list(" + sqliteName(t.name) + ")")
	if err != nil {
		return err
	}
	slices.SortFunc(indexes, func(a, b []string) int { return cmp.Compare(a[name], b[name]) })
	withoutRowid := false
	for _, index := range indexes {
		if index[unique] == "0" {
			continue
		}
		key, hasRowid, err := t.readKey(ask, index[name])
		if err != nil {
			return err
		}
		if index[origin] == "pk" && !hasRowid {
			withoutRowid, t.identity = true, key
		}
		// Without its WHERE, a partial index cannot be searched.
		if key == nil || index[partial] != "0" || len(t.keys) == maxProbedKeys {
			t.opaqueKey = true
		} else {
			t.keys = append(t.keys, key)
		}
	}
	free := slices.IndexFunc(rowidNames, func(alias string) bool {
		return !slices.ContainsFunc(t.columns, func(c liteColumn) bool { return sqliteFold(c.name) == alias })
	})
	if !withoutRowid && free >= 0 {
		t.rowid = rowidNames[free]
		t.identity = liteKey{{liteColumn{name: t.rowid}, "binary"}}
		t.keys = append(t.keys, t.identity)
	}
	t.opaque = t.opaque || t.identity == nil
	return nil
}

// readKey returns no key if a BEFORE trigger cannot work out the new row's.
func (t *liteTable) readKey(ask Ask, index string) (key liteKey, hasRowid bool, err error) {
	const position, name, collation, inKey, rowid, expression = 1, 2, 4, 5, "-1", "-2"
	rows, err := ask("PRAGMA main.index_xinfo(" + sqliteName(index) + ")")
	hasRowid = slices.ContainsFunc(rows, func(row []string) bool { return row[position] == rowid })
	for _, row := range rows {
		if row[inKey] == "0" {
			continue
		}
		i := slices.IndexFunc(t.columns, func(c liteColumn) bool { return c.name == row[name] })
		order := sqliteFold(row[collation])
		if i < 0 || row[position] == expression || t.columns[i].generated || !slices.Contains([]string{"binary", "nocase", "rtrim"}, order) {
			return nil, hasRowid, err
		}
		key = append(key, keyPart{t.columns[i], order})
	}
	return key, hasRowid, err
}

func (t *liteTable) covered() bool {
	wanted := t.wanted()
	return !t.preempted && len(wanted) == len(t.triggers) &&
		!slices.ContainsFunc(wanted, func(o object) bool { return !slices.Contains(t.triggers, o) })
}

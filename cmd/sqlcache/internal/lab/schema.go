package lab

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
)

// Every table has the same columns. id and grp never change. a, b and c are
// versions: they start at 0, and each write adds 1 to those that it touches. So
// the writes that have returned give the least that any query may answer.
const (
	versionColumns = "abc"
	groupSize      = 10
)

type table struct {
	name string
	rows int
	// A log starts empty, and a write inserts a row whose a is 1. Its rows
	// field is the number of groups, and a group's version is the sum of its a.
	log bool
}

// A schema is one trial's tables. Its cells number all their versions.
type schema struct {
	engine Engine
	prefix string
	tables []table
}

func (s schema) name(table int) string { return s.prefix + s.tables[table].name }

func (s schema) names() (names []string) {
	for t := range s.tables {
		names = append(names, s.name(t))
	}
	return names
}

func (s schema) cell(table, row, column int) int {
	for _, t := range s.tables[:table] {
		row += t.rows
	}
	return row*len(versionColumns) + column
}

func (s schema) size() int { return s.cell(len(s.tables), 0, 0) }

// cells returns those of n rows in one column.
func (s schema) cells(table, first, n, column int) []int {
	cells := make([]int, n)
	for i := range cells {
		cells[i] = s.cell(table, first+i, column)
	}
	return cells
}

func (s schema) definition() (statements []string) {
	const columns = "grp INTEGER NOT NULL, a INTEGER NOT NULL DEFAULT 0, b INTEGER NOT NULL DEFAULT 0, c INTEGER NOT NULL DEFAULT 0"
	for i, t := range s.tables {
		name := s.name(i)
		if t.log {
			statements = append(statements, fmt.Sprintf("CREATE TABLE %s (%s)", name, columns), fmt.Sprintf("CREATE INDEX %s_grp ON %[1]s (grp)", name))
			continue
		}
		rows := make([]string, t.rows)
		for id := range rows {
			rows[id] = fmt.Sprintf("(%d, %d)", id, id/groupSize)
		}
		statements = append(statements,
			fmt.Sprintf("CREATE TABLE %s (id INTEGER PRIMARY KEY, %s)", name, columns),
			fmt.Sprintf("INSERT INTO %s (id, grp) VALUES %s", name, strings.Join(rows, ", ")))
	}
	return statements
}

// versions returns what the database holds, by cell.
func (s schema) versions(ctx context.Context, db *sql.DB) ([]int64, error) {
	versions := make([]int64, s.size())
	for i, t := range s.tables {
		query := "SELECT id, a, b, c FROM " + s.name(i)
		if t.log {
			query = "SELECT grp, sum(a), sum(b), sum(c) FROM " + s.name(i) + " GROUP BY grp"
		}
		rows, err := db.QueryContext(ctx, query)
		if err != nil {
			return nil, err
		}
		for rows.Next() {
			var row int
			var a, b, c int64
			if err := rows.Scan(&row, &a, &b, &c); err != nil || row < 0 || row >= t.rows {
				rows.Close()
				return nil, fmt.Errorf("%s has a row that the lab did not write", s.name(i))
			}
			copy(versions[s.cell(i, row, 0):], []int64{a, b, c})
		}
		if err := rows.Err(); err != nil {
			return nil, err
		}
	}
	return versions, nil
}

// A statement is a write, which adds 1 to each of its cells, or a read, whose
// values add up to the sum of its cells.
type statement struct {
	text  string
	args  []any
	cells []int
	write bool
	// atLeast, if positive, makes it a read of how many of its cells have reached that.
	atLeast int64
}

func (s schema) read(text string, cells []int, args ...any) *statement {
	if s.engine == Postgres {
		for i := range args {
			text = strings.Replace(text, "?", fmt.Sprint("$", i+1), 1)
		}
	}
	return &statement{text: text, args: args, cells: cells}
}

func (s schema) write(text string, cells []int, args ...any) *statement {
	st := s.read(text, cells, args...)
	st.write = true
	return st
}

func (s schema) readRow(table, row int) *statement {
	return s.read("SELECT a FROM "+s.name(table)+" WHERE id = ?", s.cells(table, row, 1, 0), row)
}

// update writes n rows, and names a single one by its key.
func (s schema) update(table, first, n, column int) *statement {
	text := fmt.Sprintf("UPDATE %s SET %c = %[2]c + 1 WHERE id ", s.name(table), versionColumns[column])
	if n == 1 {
		return s.write(text+"= ?", s.cells(table, first, 1, column), first)
	}
	return s.write(text+"BETWEEN ? AND ?", s.cells(table, first, n, column), first, first+n-1)
}

// byRow returns a read and a write for each row of the first table.
func (s schema) byRow() (reads, writes []*statement) {
	for row := range s.tables[0].rows {
		reads, writes = append(reads, s.readRow(0, row)), append(writes, s.update(0, row, 1, 0))
	}
	return reads, writes
}

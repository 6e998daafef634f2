// Package journal keeps acknowledged writes on disk until the database has them.
//
// A folder holds one journal for each handle, "<id>.journal", whose owner keeps
// "<id>.lock" locked. docs/write-behind.md describes the format, which every
// later release must be able to read.
package journal

import (
	"database/sql/driver"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// A Write is an UPDATE of one row. Names in it are quoted, as SQL has them.
type Write struct {
	Seq   uint64 `json:"seq"`
	Table string `json:"table"`
	// Graph is the table's name in the graph.
	Graph string `json:"graph"`
	// Row is alike for all writes to one row, however they name it.
	Row   string       `json:"row"`
	Set   []Assignment `json:"set"`
	Where Text         `json:"where"`
}

// An Assignment gives a column a value that depends on no other column.
type Assignment struct {
	Column string `json:"column"`
	To     Text   `json:"to"`
	// Constant is set if it does not depend on that column either.
	Constant bool `json:"constant,omitempty"`
	// Base, if not empty, is an expression to which To just adds Delta.
	Base  string `json:"base,omitempty"`
	Delta int64  `json:"delta,omitempty"`
}

// A Text is SQL with an argument between each of its parts and the next.
type Text struct {
	Parts []string `json:"sql"`
	Args  []Arg    `json:"args,omitempty"`
}

// AddSQL appends to the text.
func (t *Text) AddSQL(sql string) {
	if len(t.Parts) == 0 {
		t.Parts = []string{""}
	}
	t.Parts[len(t.Parts)-1] += sql
}

// AddArg appends an argument.
func (t *Text) AddArg(a Arg) {
	t.AddSQL("")
	t.Parts, t.Args = append(t.Parts, ""), append(t.Args, a)
}

// Add appends another text.
func (t *Text) Add(other Text) {
	for i, part := range other.Parts {
		if t.AddSQL(part); i < len(other.Args) {
			t.AddArg(other.Args[i])
		}
	}
}

// Equal reports whether both have the same SQL and arguments.
func (t Text) Equal(u Text) bool {
	return slices.Equal(t.Parts, u.Parts) && slices.Equal(t.Args, u.Args)
}

// Spell returns the SQL, given the placeholder of each argument from the first on.
func (t Text) Spell(placeholder func(n int) string) (sql string, args []driver.NamedValue) {
	var b strings.Builder
	for i, part := range t.Parts {
		if b.WriteString(part); i < len(t.Args) {
			value, _ := t.Args[i].value() // it was checked as it was read
			b.WriteString(placeholder(i + 1))
			args = append(args, driver.NamedValue{Ordinal: i + 1, Value: value})
		}
	}
	return b.String(), args
}

func (t Text) valid() bool { return len(t.Parts) == len(t.Args)+1 }

func (w *Write) valid() bool {
	return w.Seq > 0 && w.Table != "" && w.Graph != "" && len(w.Set) > 0 && w.Where.valid() &&
		!slices.ContainsFunc(w.Set, func(a Assignment) bool { return a.Column == "" || !a.To.valid() })
}

// An Arg is a value and its type, as "int:7".
type Arg string

// NewArg reports false unless the value comes back as it went in.
func NewArg(value driver.Value) (Arg, bool) {
	switch v := value.(type) {
	case nil:
		return "null:", true
	case int64:
		return Arg("int:" + strconv.FormatInt(v, 10)), true
	case float64:
		return Arg("float:" + strconv.FormatFloat(v, 'g', -1, 64)), true
	case bool:
		return Arg("bool:" + strconv.FormatBool(v)), true
	case []byte:
		return Arg("bytes:" + base64.StdEncoding.EncodeToString(v)), v != nil
	case string:
		return Arg("text:" + v), utf8.ValidString(v)
	case time.Time:
		text, err := v.MarshalText()
		_, offset := v.Zone()
		return Arg("time:" + string(text)), err == nil && offset%60 == 0
	default:
		return "", false
	}
}

func (a Arg) value() (driver.Value, error) {
	switch kind, text, _ := strings.Cut(string(a), ":"); kind {
	case "null":
		return nil, nil
	case "int":
		return strconv.ParseInt(text, 10, 64)
	case "float":
		return strconv.ParseFloat(text, 64)
	case "bool":
		return strconv.ParseBool(text)
	case "bytes":
		return base64.StdEncoding.DecodeString(text)
	case "text":
		return text, nil
	case "time":
		return time.Parse(time.RFC3339Nano, text)
	default:
		return nil, errors.New("an argument of unknown type")
	}
}

// UnmarshalJSON refuses an Arg that is no value.
func (a *Arg) UnmarshalJSON(data []byte) error {
	if err := json.Unmarshal(data, (*string)(a)); err != nil {
		return err
	}
	if _, err := a.value(); err != nil {
		return fmt.Errorf("journal: %w", err)
	}
	return nil
}

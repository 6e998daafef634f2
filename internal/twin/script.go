// Package twin runs a script twice, on two like databases: once through the
// cache and once through the bare driver. The bare driver is the expected
// answer, so a script holds none. driver/testdata/README.md gives the format.
package twin

import (
	"database/sql"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

// A Case is one named script.
type Case struct {
	Name  string
	steps []step
}

type verb string

const (
	// These describe the case, and take effect before its first session opens.
	verbOpen    verb = "open"
	verbOptions verb = "options"
	verbSetup   verb = "setup"

	verbRead    verb = "read"
	verbWarm    verb = "warm"
	verbQuery   verb = "query"
	verbFirst   verb = "first"
	verbExec    verb = "exec"
	verbHit     verb = "hit"
	verbDiffers verb = "differs"
	verbSleep   verb = "sleep"
	verbTx      verb = "tx"
)

var verbs = []verb{verbOpen, verbOptions, verbSetup, verbRead, verbWarm, verbQuery, verbFirst, verbExec, verbHit, verbDiffers, verbSleep, verbTx}

type step struct {
	line    string // as written
	session string
	verb    verb
	text    string
	args    []any
}

var stepLine = regexp.MustCompile(`^(?:([abc]) )?([a-z]+): `)

// Parse reads the cases in a script.
func Parse(script string) ([]Case, error) {
	var cases []Case
	for i, line := range strings.Split(script, "\n") {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		if name, ok := strings.CutPrefix(line, "== "); ok {
			cases = append(cases, Case{Name: name})
			continue
		}
		s, err := parseStep(line)
		if err == nil && len(cases) == 0 {
			err = errors.New("a step before the first case")
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w: %s", i+1, err, line)
		}
		c := &cases[len(cases)-1]
		c.steps = append(c.steps, s)
	}
	return cases, nil
}

func parseStep(line string) (step, error) {
	m := stepLine.FindStringSubmatch(line)
	if m == nil || !slices.Contains(verbs, verb(m[2])) {
		return step{}, errors.New("no such session or verb")
	}
	s := step{line: line, session: m[1], verb: verb(m[2])}
	if s.session == "" {
		s.session = "a"
	}
	text, args, hasArgs := strings.Cut(line[len(m[0]):], " <- ")
	s.text = text
	if !hasArgs {
		return s, nil
	}
	decoder := json.NewDecoder(strings.NewReader(args))
	decoder.UseNumber()
	err := decoder.Decode(&s.args)
	for i := 0; i < len(s.args) && err == nil; i++ {
		s.args[i], err = argument(s.args[i])
	}
	return s, err
}

// argument turns decoded JSON into the Go value that a program would pass.
func argument(v any) (any, error) {
	switch v := v.(type) {
	case json.Number:
		if n, err := v.Int64(); err == nil {
			return n, nil
		}
		return v.Float64()
	case []any:
		return integers(v)
	case map[string]any:
		return tagged(v)
	}
	return v, nil
}

func integers(elements []any) ([]int64, error) {
	ints := make([]int64, len(elements))
	for i, element := range elements {
		number, _ := element.(json.Number)
		var err error
		if ints[i], err = number.Int64(); err != nil {
			return nil, errors.New("an array argument holds only integers")
		}
	}
	return ints, nil
}

func tagged(object map[string]any) (any, error) {
	if text, ok := object["time"].(string); ok {
		return time.Parse(time.RFC3339Nano, text)
	}
	if text, ok := object["hex"].(string); ok {
		return hex.DecodeString(text)
	}
	if name, ok := object["name"].(string); ok {
		value, err := argument(object["value"])
		return sql.Named(name, value), err
	}
	return nil, errors.New(`an object argument has the key "time", "hex" or "name"`)
}

// String returns the case as a script that Parse accepts.
func (c Case) String() string {
	var b strings.Builder
	b.WriteString("== " + c.Name + "\n")
	for _, s := range c.steps {
		b.WriteString(s.line + "\n")
	}
	return b.String()
}

// all returns the text of each step with the verb.
func (c Case) all(v verb) []string {
	var texts []string
	for _, s := range c.steps {
		if s.verb == v {
			texts = append(texts, s.text)
		}
	}
	return texts
}

func (s step) describesCase() bool {
	return s.verb == verbOpen || s.verb == verbOptions || s.verb == verbSetup
}

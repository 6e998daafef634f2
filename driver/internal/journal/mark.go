package journal

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A Mark says what has become of a journal's writes. The database keeps it, and
// changes it in the transaction that applies them.
type Mark struct {
	// Through is the last that has been tried. All up to it are applied, but for those below.
	Through uint64
	// Held are still to be applied. Refused are yet to be reported. Both are in order.
	Held, Refused []uint64
}

// maxListed bounds what a malformed Mark can expand to.
const maxListed = 1 << 22

// Waits reports whether a write is still to be applied.
func (m Mark) Waits(seq uint64) bool {
	_, held := slices.BinarySearch(m.Held, seq)
	return held || seq > m.Through
}

// Refuses reports whether a write is listed as refused.
func (m Mark) Refuses(seq uint64) bool {
	_, refused := slices.BinarySearch(m.Refused, seq)
	return refused
}

// String gives the version and each field, as "1;42;7-9,12;". It needs no escaping in SQL.
func (m Mark) String() string {
	return fmt.Sprintf("%d;%d;%s;%s", version, m.Through, spellRuns(m.Held), spellRuns(m.Refused))
}

func spellRuns(list []uint64) string {
	var runs []string
	for start, i := 0, 0; i < len(list); i++ {
		if i+1 < len(list) && list[i+1] == list[i]+1 {
			continue
		}
		run := strconv.FormatUint(list[start], 10)
		if i > start {
			run += "-" + strconv.FormatUint(list[i], 10)
		}
		runs, start = append(runs, run), i+1
	}
	return strings.Join(runs, ",")
}

// ErrMark is ParseMark's.
var ErrMark = errors.New("the journal's marker is malformed")

// ParseMark undoes Mark.String.
func ParseMark(text string) (m Mark, err error) {
	fields := strings.Split(text, ";")
	if len(fields) != 4 || fields[0] != strconv.Itoa(version) {
		return m, ErrMark
	}
	var heldOK, refusedOK bool
	m.Through, err = strconv.ParseUint(fields[1], 10, 63)
	m.Held, heldOK = parseRuns(fields[2])
	if m.Refused, refusedOK = parseRuns(fields[3]); err != nil || !heldOK || !refusedOK {
		return Mark{}, ErrMark
	}
	return m, nil
}

func parseRuns(text string) (list []uint64, ok bool) {
	if text == "" {
		return nil, true
	}
	for run := range strings.SplitSeq(text, ",") {
		from, to, isRange := strings.Cut(run, "-")
		if !isRange {
			to = from
		}
		first, errFirst := strconv.ParseUint(from, 10, 63)
		last, errLast := strconv.ParseUint(to, 10, 63)
		if errFirst != nil || errLast != nil || last < first || last-first+uint64(len(list)) > maxListed || len(list) > 0 && first <= list[len(list)-1] {
			return nil, false
		}
		for seq := first; seq <= last; seq++ {
			list = append(list, seq)
		}
	}
	return list, true
}

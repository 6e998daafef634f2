package install

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// An image is a row as text: its rowid, if it has one, and then its columns, each
// followed by a comma. A value is the first letter of its type and its bytes in
// hex, which neither a NUL nor a bad encoding disturbs.
//
// SQLite's versions differ in how they print a float. So that is given as its
// whole part and 62 bits of its fraction, which take no rounding to work out.
const (
	imageSeparator = ";"
	// maxImagedBytes is the longest value that an image holds whole.
	maxImagedBytes = 256
	fractionScale  = 1 << 62
	// unknownValue is a float too small for its image to be exact.
	unknownValue = "1e-30"
)

// image returns the expression for the image of r.
func (t *liteTable) image() string {
	// A function takes at most 100 arguments in some builds.
	const valuesPerCall = 40
	var values, calls []string
	if t.rowid != "" {
		values = append(values, "'i', hex(r."+sqliteName(rowidLabel)+")")
	}
	for _, c := range t.columns {
		if !c.imaged {
			continue
		}
		name := "r." + sqliteName(c.name)
		value := fmt.Sprintf("hex(substr(CAST(%s AS BLOB), 1, %d))", name, maxImagedBytes+1)
		if c.fractional {
			value = fmt.Sprintf("CASE typeof(%s) WHEN 'real' THEN printf('%%d %%d %%d', %[1]s, (%[1]s - CAST(%[1]s AS INTEGER)) * %[2]d, %[1]s = 0) ELSE %[3]s END",
				name, int64(fractionScale), value)
		}
		values = append(values, "typeof("+name+"), "+value)
	}
	for some := range slices.Chunk(values, valuesPerCall) {
		calls = append(calls, "printf('"+strings.Repeat("%.1s%s,", len(some))+"',\n      "+strings.Join(some, ",\n      ")+")")
	}
	return strings.Join(calls, " || ")
}

// A Layout says what the images of one table hold.
type Layout struct {
	// Rowid is set if the first value is the rowid.
	Rowid bool
	// Columns names the other values, in lower case.
	Columns []string
	// Key lists the values that tell one row from another.
	Key []int
}

func (t *liteTable) layout() *Layout {
	l := &Layout{Rowid: t.rowid != ""}
	if l.Rowid {
		l.Key = []int{0}
	}
	for _, c := range t.columns {
		if !c.imaged {
			continue
		}
		if c.primary && !l.Rowid {
			l.Key = append(l.Key, len(l.Columns))
		}
		l.Columns = append(l.Columns, sqliteFold(c.name))
	}
	return l
}

// Unknown stands for a value that an image does not hold exactly.
type Unknown struct{}

// Decode returns the rows in an entry's image, or nil if it is not well formed.
// Each value is nil, an int64, a float64, a string, a []byte or Unknown.
func (l *Layout) Decode(images string) (rows [][]any) {
	width := len(l.Columns)
	if l.Rowid {
		width++
	}
	for image := range strings.SplitSeq(images, imageSeparator) {
		fields := strings.Split(image, ",")
		if len(fields) != width+1 {
			return nil
		}
		row := make([]any, width)
		for i := range row {
			row[i] = decodeValue(fields[i])
		}
		rows = append(rows, row)
	}
	return rows
}

func decodeValue(field string) any {
	if field == "" {
		return Unknown{}
	}
	if field[0] == 'r' {
		return decodeFloat(field[1:])
	}
	content, err := hex.DecodeString(field[1:])
	if err != nil || len(content) > maxImagedBytes {
		return Unknown{}
	}
	switch field[0] {
	case 'n':
		return nil
	case 't':
		return string(content)
	case 'b':
		return content
	case 'i':
		// In a UTF-16 file, each digit comes with a zero byte.
		if n, err := strconv.ParseInt(strings.ReplaceAll(string(content), "\x00", ""), 10, 64); err == nil {
			return n
		}
	}
	return Unknown{}
}

// decodeFloat gives 0 for -0 too.
func decodeFloat(text string) any {
	// From here up, a float64 is a whole number.
	const noFraction = 1 << 52
	var whole, fraction, zero int64
	if _, err := fmt.Sscanf(text, "%d %d %d", &whole, &fraction, &zero); err != nil {
		return Unknown{}
	}
	tooLarge := whole >= fractionScale || whole <= -fractionScale
	tooSmall := zero == 0 && whole == 0 && fraction < noFraction && fraction > -noFraction
	if tooLarge || tooSmall {
		return Unknown{}
	}
	return float64(whole) + float64(fraction)/fractionScale
}

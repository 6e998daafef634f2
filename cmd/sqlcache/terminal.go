package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"

	"github.com/charmbracelet/x/ansi"
	"github.com/charmbracelet/x/term"
)

// A screen collects a command's output, fitted to where it is going.
type screen struct {
	strings.Builder
	width  int // 0 for a pipe or a file, where nothing is cut or wrapped
	colour bool
}

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(f.Fd())
}

func newScreen(w io.Writer) *screen {
	s := new(screen)
	if isTerminal(w) {
		s.width, _, _ = term.GetSize(w.(*os.File).Fd())
		s.colour = os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
	}
	if columns, err := strconv.Atoi(os.Getenv("COLUMNS")); err == nil && columns > 0 {
		s.width = columns
	}
	return s
}

func (s *screen) flush(w io.Writer) error {
	_, err := io.WriteString(w, s.String())
	return err
}

// The styles, as parameters of SGR.
const (
	bold   = "1"
	red    = "31"
	green  = "32"
	yellow = "33"
	cyan   = "36"
)

func (s *screen) styled(style, text string) string {
	if !s.colour {
		return text
	}
	return "\x1b[" + style + "m" + text + "\x1b[0m"
}

// paragraph writes text after a lead, and wraps it beneath itself.
func (s *screen) paragraph(lead, text string) {
	indent := ansi.StringWidth(lead)
	if s.width > 0 {
		if indent > s.width/2 {
			fmt.Fprintln(s, strings.TrimRight(ansi.Truncate(lead, s.width, "…"), " "))
			lead, indent = "    ", 4
		}
		text = strings.ReplaceAll(ansi.Wrap(text, max(8, s.width-indent), ""), "\n", "\n"+strings.Repeat(" ", indent))
	}
	fmt.Fprintln(s, lead+text)
}

// A column with a higher rank is sooner left out of a narrow table. One of rank 0 never is.
type column struct {
	title string
	rank  int
}

// table leaves columns out, and then cuts the widest short, until it fits.
func (s *screen) table(columns []column, rows [][]string) {
	const gap, readable = 2, 28
	header, widths, shown := make([]string, len(columns)), make([]int, len(columns)), make([]int, len(columns))
	for i, c := range columns {
		header[i], shown[i] = c.title, i
	}
	rows = append([][]string{header}, rows...)
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], ansi.StringWidth(cell))
		}
	}
	total := func(limit int) (sum int) {
		for _, i := range shown {
			sum += min(limit, widths[i]) + gap
		}
		return sum - gap
	}
	for s.width > 0 && total(max(readable, s.width*2/5)) > s.width {
		least := slices.MaxFunc(shown, func(a, b int) int { return columns[a].rank - columns[b].rank })
		if columns[least].rank == 0 {
			break
		}
		shown = slices.DeleteFunc(shown, func(i int) bool { return i == least })
	}
	limit := slices.Max(widths)
	for s.width > 0 && limit > 1 && total(limit) > s.width {
		limit--
	}
	for n, row := range rows {
		var line string
		for _, i := range shown {
			cell := shorten(row[i], limit)
			line += cell + strings.Repeat(" ", max(0, min(limit, widths[i])+gap-ansi.StringWidth(cell)))
		}
		if line = strings.TrimRight(line, " "); n == 0 {
			line = s.styled(bold, line)
		}
		fmt.Fprintln(s, line)
	}
}

// shorten keeps both ends, since statements and names often differ only in the last.
func shorten(text string, width int) string {
	full := ansi.StringWidth(text)
	if full <= width {
		return text
	}
	head := ansi.Truncate(text, width/3, "") + "…"
	return head + ansi.Truncate(ansi.TruncateLeft(text, full-(width-ansi.StringWidth(head)), ""), width-ansi.StringWidth(head), "")
}

// writeJSON also escapes the controls that JSON allows to stand, such as the
// one-character CSI, since JSON is read in terminals too.
func writeJSON[T any](w io.Writer, value T, indent string) error {
	var text, out strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	for _, c := range text.String() {
		if c == '\n' || unicode.IsPrint(c) {
			out.WriteRune(c)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, c) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	_, err := io.WriteString(w, out.String())
	return err
}

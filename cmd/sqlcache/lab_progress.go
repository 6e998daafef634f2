package main

import (
	"fmt"
	"io"
	"time"

	"github.com/charmbracelet/x/ansi"

	"github.com/sqlcache-go/sqlcache/cmd/sqlcache/internal/lab"
)

// labProgress rewrites one line of a terminal. Elsewhere it adds a line for each
// scheme, and at intervals while one lasts.
type labProgress struct {
	out          io.Writer
	width        int // 0 unless out is a terminal
	began, shown time.Time
	scheme       string
}

func newLabProgress(out io.Writer, database string) *labProgress {
	p := &labProgress{out: out, began: time.Now()}
	if s := newScreen(out); s.colour {
		p.width = s.width
	}
	fmt.Fprintf(out, "Measuring on %s, one scheme at a time.\n", printable(database))
	return p
}

func (p *labProgress) show(at lab.Progress) {
	const interval = 10 * time.Second
	seconds := int(time.Since(p.began).Seconds())
	line := fmt.Sprintf("%d:%02d  trial %d of %d  %s, on %s", seconds/60, seconds%60, at.Done+1, at.Total, at.Scheme, at.Series)
	switch {
	case p.width > 0:
		fmt.Fprint(p.out, "\r", ansi.EraseEntireLine, ansi.Truncate(line, p.width-1, "…"))
	case at.Scheme != p.scheme || time.Since(p.shown) > interval:
		p.scheme, p.shown = at.Scheme, time.Now()
		fmt.Fprintln(p.out, line)
	}
}

func (p *labProgress) end() {
	if p.width > 0 {
		fmt.Fprint(p.out, "\r", ansi.EraseEntireLine)
	}
}

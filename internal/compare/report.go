package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
)

type report struct {
	Go       string       `json:"go"`
	Platform string       `json:"platform"`
	Cores    int          `json:"cores"`
	Postgres string       `json:"postgres"`
	Rows     int          `json:"rows"`
	Seconds  float64      `json:"seconds_per_cell"`
	Pgpool   []audition   `json:"pgpool,omitempty"`
	Cells    []cellResult `json:"cells"`
}

func newReport(s *site, o options) *report {
	return &report{
		Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH, Cores: runtime.GOMAXPROCS(0),
		Postgres: s.version, Rows: o.rows, Seconds: o.time.Seconds(),
	}
}

func (r *report) save(folder string) error {
	var tables bytes.Buffer
	r.markdown(&tables)
	data, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	return errors.Join(
		os.WriteFile(filepath.Join(folder, "compare.md"), tables.Bytes(), 0o644),
		os.WriteFile(filepath.Join(folder, "compare.json"), append(data, '\n'), 0o644),
		r.picture(filepath.Join(folder, "compare.png")),
	)
}

func (r *report) markdown(w io.Writer) {
	fmt.Fprintf(w, "%s on %s, %d cores; PostgreSQL %s; %d rows; %g s for each cell.\n", r.Go, r.Platform, r.Cores, r.Postgres, r.Rows, r.Seconds)
	r.bySide(w, "Time for a call, and its ratio to the first side's", func(c cellResult, s sideResult) string {
		if s.Name == c.Sides[0].Name {
			return duration(s.Nanos.Median)
		}
		return fmt.Sprintf("%s (%s)", duration(s.Nanos.Median), figure(s.Ratio.Median))
	})
	r.bySide(w, "The client's CPU time and allocations for a call", func(_ cellResult, s sideResult) string {
		return fmt.Sprintf("%s, %.1f", duration(s.CPUNanos), s.Allocs)
	})
	r.bySide(w, "Hits, and stale reads, beside writes", func(_ cellResult, s sideResult) string {
		if n := s.Counts; n.Writes > 0 && n.Hits+n.Misses > 0 {
			return fmt.Sprintf("%.1f%%, %d of %d", 100*n.hitRate(), n.Stale, n.Reads)
		}
		return ""
	})
	var rows [][]string
	for _, a := range r.Pgpool {
		rows = append(rows, []string{a.Protocol, duration(a.Nanos), fmt.Sprint(a.Reads), fmt.Sprint(a.Hits), fmt.Sprint(a.Scans), either(a.Chosen, "yes", "")})
	}
	table(w, "Pgpool-II's protocols", []string{"protocol", "point read", "reads", "its hits", "the server's scans", "used"}, rows)
	r.limits(w)
}

func (r *report) limits(w io.Writer) {
	var rows [][]string
	met := 0
	for _, c := range r.Cells {
		for _, v := range c.Verdicts {
			quartiles := ""
			if v.Spread != nil {
				quartiles = figure(v.Spread.Low) + "–" + figure(v.Spread.High)
			}
			if v.Met {
				met++
			}
			rows = append(rows, []string{
				c.Name, string(v.Side), v.Measure, figure(v.Value), quartiles, fmt.Sprint(c.Rounds),
				fmt.Sprint(either(v.AtLeast, "≥ ", "≤ "), v.Limit), either(v.Met, "yes", "**no**"),
			})
		}
	}
	table(w, fmt.Sprintf("Limits: %d of %d met", met, len(rows)), []string{"cell", "side", "measure", "median", "quartiles", "rounds", "limit", "met"}, rows)
}

// bySide writes a row for each cell and a column for each side, but none that is empty.
func (r *report) bySide(w io.Writer, title string, entry func(cellResult, sideResult) string) {
	header, rows := []string{"cell"}, make([][]string, len(r.Cells))
	for i, c := range r.Cells {
		rows[i] = []string{c.Name}
	}
	for _, name := range everySide {
		column := make([]string, len(r.Cells))
		for i, c := range r.Cells {
			if s, ok := c.side(name); ok {
				column[i] = entry(c, s)
			}
		}
		if strings.Join(column, "") != "" {
			header = append(header, string(name))
			for i := range rows {
				rows[i] = append(rows[i], column[i])
			}
		}
	}
	table(w, title, header, slices.DeleteFunc(rows, func(row []string) bool { return strings.Join(row[1:], "") == "" }))
}

func (c cellResult) side(name sideName) (sideResult, bool) {
	if i := slices.IndexFunc(c.Sides, func(s sideResult) bool { return s.Name == name }); i >= 0 {
		return c.Sides[i], true
	}
	return sideResult{}, false
}

func table(w io.Writer, title string, header []string, rows [][]string) {
	if len(rows) == 0 {
		return
	}
	fmt.Fprintf(w, "\n### %s\n\n", title)
	for _, row := range append([][]string{header, slices.Repeat([]string{"---"}, len(header))}, rows...) {
		fmt.Fprintf(w, "| %s |\n", strings.Join(row, " | "))
	}
}

func either(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

// figure gives about three digits.
func figure(v float64) string {
	switch {
	case v >= 100:
		return fmt.Sprintf("%.0f", v)
	case v >= 10:
		return fmt.Sprintf("%.1f", v)
	case v > 0 && v < 0.1:
		return fmt.Sprintf("%.2g", v)
	}
	return fmt.Sprintf("%.2f", v)
}

func duration(nanos float64) string { return figure(nanos/1000) + " µs" }

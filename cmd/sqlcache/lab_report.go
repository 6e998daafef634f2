package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/sqlcache-go/sqlcache/cmd/sqlcache/internal/lab"
)

const resultsFile = "results.json"

func listExperiments(out io.Writer, experiments []*lab.Experiment, asJSON bool) error {
	type entry struct {
		Name    string   `json:"name"`
		About   string   `json:"about"`
		Schemes []string `json:"schemes"`
	}
	var entries []entry
	s := newScreen(out)
	for _, e := range experiments {
		entries = append(entries, entry{e.Name, e.About, e.Schemes()})
		s.paragraph(fmt.Sprintf("%-10s", e.Name), e.About)
		s.paragraph(fmt.Sprintf("%-10s", ""), "schemes: "+strings.Join(e.Schemes(), ", "))
	}
	if asJSON {
		return writeJSON(out, entries, "  ")
	}
	return s.flush(out)
}

// publish saves and prints a report, and fails if any trial did.
func (f *labFlags) publish(out io.Writer, report *lab.Report) error {
	plots, err := saveReport(f.out, report)
	if err != nil {
		err = fmt.Errorf("cannot save the results (%w): make room, or give another --out", err)
	}
	if f.json {
		return errors.Join(labFailure(report), err, writeJSON(out, report, "  "))
	}
	s := newScreen(out)
	s.paragraph("", printable(fmt.Sprintf("%s; %s; seed %d; %s.", report.Database, report.Machine, report.Seed,
		duration(time.Duration(report.Seconds*float64(time.Second))))))
	s.paragraph("", "A request is one read or one write, and bare is no cache. Times are means. MESSAGES delivered, and STATEMENTS that reached the database, are for each 100 requests.")
	for _, series := range report.Series {
		writeSeries(s, series, report.Of(series.Name))
	}
	writeConclusion(s, report)
	if err == nil {
		s.paragraph("", fmt.Sprintf("Wrote %s and %s.", printable(filepath.Join(f.out, resultsFile)), plural(plots, "plot")))
	}
	return errors.Join(labFailure(report), err, s.flush(out))
}

func saveReport(dir string, report *lab.Report) (plots int64, err error) {
	var file bytes.Buffer
	save := func(name string, made error) error {
		defer file.Reset()
		if made != nil {
			return made
		}
		return os.WriteFile(filepath.Join(dir, name), file.Bytes(), 0o666)
	}
	if err := save(resultsFile, writeJSON(&file, report, " ")); err != nil {
		return 0, err
	}
	for _, series := range report.Series {
		if figure, ok := report.Figure(series); ok {
			if err := save(series.Name+".png", figure.WritePNG(&file)); err != nil {
				return plots, err
			}
			plots++
		}
	}
	return plots, nil
}

func writeSeries(s *screen, series lab.Summary, results []*lab.Result) {
	fmt.Fprintf(s, "\n%s\n", s.styled(bold, series.Title))
	s.paragraph("", series.Parameters)
	var rows [][]string
	var reasons []string
	missing := map[string][]string{} // schemes, by reason
	for _, r := range results {
		if reason := r.Skipped; reason != "" || r.Problem != "" {
			if reason = "not run, since " + reason; r.Problem != "" {
				reason = "FAILED: " + r.Problem
			}
			if missing[reason] == nil {
				reasons = append(reasons, reason)
			}
			if !slices.Contains(missing[reason], r.Scheme) {
				missing[reason] = append(missing[reason], r.Scheme)
			}
		}
		if r.Measures != nil {
			rows = append(rows, resultRow(r))
		}
	}
	if rows != nil {
		s.table([]column{
			{strings.ToUpper(series.Axis), 0}, {"SCHEME", 0}, {"REQUESTS/S", 0}, {"READ", 1}, {"READ P99", 4}, {"WRITE", 2}, {"BATCH", 3},
			{"HIT RATE", 0}, {"STALE", 0}, {"MESSAGES", 0}, {"STATEMENTS", 0}, {"FETCHES", 5},
		}, rows)
	}
	for _, reason := range reasons {
		s.paragraph("", printable(strings.Join(missing[reason], ", ")+": "+reason))
	}
}

func resultRow(r *lab.Result) []string {
	hits, stale := percent(r.HitRate), count(r.Stale)
	if r.Options == "" {
		hits = "-"
	}
	if r.Stale > 0 {
		stale += " (" + percent(r.StaleShare) + ")"
	}
	return []string{
		printable(r.Point), printable(r.Scheme), rate(r.Throughput),
		latency(r.Read.Mean), latency(r.Read.P99), latency(r.Write.Mean), latency(r.Batch.Mean),
		hits, stale, rate(r.Per100(r.Messages)), rate(r.Per100(r.Statements)), rate(r.Per100(r.Fetches)),
	}
}

func latency(d time.Duration) string {
	if d > 0 && d < time.Millisecond {
		return rate(d.Seconds()*1e6) + " µs"
	}
	return duration(d)
}

func writeConclusion(s *screen, report *lab.Report) {
	fmt.Fprintf(s, "\n%s\n", s.styled(bold, "The best cache for each workload, of those that are never stale"))
	for _, series := range report.Series {
		s.paragraph(fmt.Sprintf("%-18s", series.Name), printable(series.Verdict))
	}
	var strong, weak struct{ checked, stale uint64 }
	for _, r := range report.Results {
		sum := &weak
		if r.Strong {
			sum = &strong
		}
		if r.Measures != nil && r.Options != "" {
			sum.checked, sum.stale = sum.checked+r.Checked, sum.stale+r.Stale
		}
	}
	var totals []string
	if strong.checked > 0 {
		totals = append(totals, fmt.Sprintf("%s of %s under the strong schemes", count(strong.stale), count(strong.checked)))
	}
	if weak.checked > 0 {
		totals = append(totals, fmt.Sprintf("%s of %s under the weak ones", count(weak.stale), count(weak.checked)))
	}
	if fmt.Fprintln(s); totals != nil {
		s.paragraph("", "Stale reads, checked against the database: "+strings.Join(totals, ", and ")+".")
	}
}

// labFailure names a wrong answer before any trial that merely broke.
func labFailure(report *lab.Report) error {
	var wrong, broken *lab.Result
	var failed int64
	for _, r := range report.Results {
		switch {
		case r.Problem == "":
			continue
		case r.Measures != nil:
			wrong = cmp.Or(wrong, r)
		default:
			broken = cmp.Or(broken, r)
		}
		failed++
	}
	first, next := wrong, fmt.Sprintf("report this as a bug, with %s", resultsFile)
	if first == nil {
		first, next = broken, "check that the database and NATS are up, and try again"
	}
	if first == nil {
		return nil
	}
	return fmt.Errorf("%s failed, such as %s on %s (%s): %s", plural(failed, "trial"), first.Scheme, first.Series, first.Problem, next)
}

package lab

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"time"
)

// reportFormat is the version of the JSON.
const reportFormat = 1

// A Report is what a run found. docs/lab.md describes its JSON.
type Report struct {
	Format   int           `json:"format"`
	Started  time.Time     `json:"started"`
	Seconds  float64       `json:"seconds"`
	Database string        `json:"database"`
	Machine  string        `json:"machine"`
	Seed     uint64        `json:"seed"`
	Quick    bool          `json:"quick"`
	Duration time.Duration `json:"duration_ns"`
	Series   []Summary     `json:"series"`
	Results  []*Result     `json:"results"`
}

// A Summary is about the results that share one table and one plot.
type Summary struct {
	Name       string `json:"name"`
	Title      string `json:"title"`
	Parameters string `json:"parameters"`
	Axis       string `json:"axis"`
	// Best is the best of the schemes that are never stale, and Verdict says by how much.
	Best    string `json:"best"`
	Verdict string `json:"verdict"`
}

// A Result is one scheme at one point of a series.
type Result struct {
	Experiment string `json:"experiment"`
	Series     string `json:"series"`
	Point      string `json:"point"`
	Scheme     string `json:"scheme"`
	Options    string `json:"options"`
	NATS       bool   `json:"nats"`
	Caches     int    `json:"caches"`
	// Strong is whether the scheme promises that no read is stale.
	Strong bool `json:"strong"`
	// Skipped says why it was not run, and Problem what went wrong.
	Skipped string `json:"skipped,omitempty"`
	Problem string `json:"problem,omitempty"`
	// Verified is whether the database held the versions by which reads were judged.
	Verified bool `json:"verified"`
	*Measures
}

// Measures are totals for all the caches. A request is one read or one write
// statement of the workload's.
type Measures struct {
	Seconds    float64 `json:"seconds"`
	Reads      uint64  `json:"reads"`
	Writes     uint64  `json:"writes"`
	Throughput float64 `json:"throughput"` // requests a second
	// A write is timed from the start of its transaction.
	Read    Latency `json:"read_latency"`
	Write   Latency `json:"write_latency"`
	Batch   Latency `json:"batch_latency"`
	Hits    uint64  `json:"hits"`
	HitRate float64 `json:"hit_rate"`
	// Checked and Stale cover the whole trial, and StaleShare the part that was timed.
	Checked    uint64  `json:"checked_reads"`
	Stale      uint64  `json:"stale_reads"`
	StaleShare float64 `json:"stale_share"`
	// Messages are those that NATS delivered, to caches and to serve.
	Messages uint64 `json:"messages"`
	// Statements are all that reached the database, and Fetches the workload's reads among them.
	Statements uint64            `json:"db_statements"`
	Fetches    uint64            `json:"db_fetches"`
	Events     map[string]uint64 `json:"events,omitempty"`
}

// Latency sums up how long something took.
type Latency struct {
	Mean   time.Duration `json:"mean_ns"`
	Median time.Duration `json:"median_ns"`
	P99    time.Duration `json:"p99_ns"`
}

// Per100 returns a count for each 100 requests.
func (m *Measures) Per100(count uint64) float64 { return 100 * ratio(count, m.Reads+m.Writes) }

func ratio(a, b uint64) float64 { return float64(a) / float64(max(1, b)) }

// round keeps the JSON short, with more digits than can be relied on.
func round(x float64) float64 {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'g', 4, 64), 64)
	return rounded
}

func newResult(e *Experiment, s *series, p point, sc scheme) *Result {
	return &Result{
		Experiment: e.Name, Series: s.name, Point: p.label, Scheme: sc.name, Options: sc.options, NATS: sc.nats,
		Caches: p.caches, Strong: sc.strong(),
	}
}

func (r *Result) fill(t *tally, a audit) {
	n, seconds := t.Counts, t.Elapsed.Seconds()/float64(t.Workers)
	r.Measures = &Measures{
		Seconds: round(seconds), Reads: n[countReads], Writes: n[countWrites], Throughput: round(float64(n[countReads]+n[countWrites]) / seconds),
		Read: t.Read.latency(), Write: t.Write.latency(), Batch: t.Batch.latency(),
		// The cache and its clients are not read at one instant, so the hits may be a few too many.
		Hits: n[countHits], HitRate: round(math.Min(1, ratio(n[countHits], n[countReads]))),
		Checked: a.Checked, Stale: a.Stale, StaleShare: round(ratio(n[countStale], n[countReads])),
		Messages: n[countMessages], Statements: n[countStatements], Fetches: n[countFetches], Events: t.Events,
	}
	switch {
	case a.Impossible > 0:
		r.Problem = fmt.Sprintf("%d reads showed writes that had not been made: %s", a.Impossible, a.First)
	case a.Stale > 0 && r.Strong:
		r.Problem = fmt.Sprintf("%d reads were stale: %s", a.Stale, a.First)
	}
}

func (r *Result) verify(written, held []int64) {
	var lost, doubled int64
	for i := range written {
		lost, doubled = lost+max(0, written[i]-held[i]), doubled+max(0, held[i]-written[i])
	}
	if r.Verified = lost+doubled == 0; !r.Verified && r.Problem == "" {
		r.Problem = fmt.Sprintf("the database lacks %d writes, and has %d too many", lost, doubled)
	}
}

// Of returns the results of one series.
func (r *Report) Of(series string) []*Result {
	return slices.DeleteFunc(slices.Clone(r.Results), func(r *Result) bool { return r.Series != series })
}

// ReadReport reads the JSON of an earlier run.
func ReadReport(from io.Reader) (*Report, error) {
	r := new(Report)
	switch err := json.NewDecoder(from).Decode(r); {
	case r.Format > reportFormat:
		return nil, fmt.Errorf("it is of format %d, and this sqlcache knows only %d", r.Format, reportFormat)
	case errors.Is(err, io.EOF):
		return nil, errors.New("it is empty")
	case err != nil:
		return nil, fmt.Errorf("it is not the lab's JSON (%w)", err)
	case r.Format < 1 || slices.Contains(r.Results, nil):
		return nil, errors.New("it is not the lab's JSON")
	}
	for _, result := range r.Results {
		if findSeries(result.Series) == nil {
			return nil, fmt.Errorf("this sqlcache has no series %q", result.Series)
		}
	}
	r.summarize()
	return r, nil
}

func (r *Report) summarize() {
	r.Series = []Summary{}
	for _, result := range r.Results {
		if s := findSeries(result.Series); !slices.ContainsFunc(r.Series, func(done Summary) bool { return done.Name == s.name }) {
			best, verdict := judge(s.rank, r.Of(s.name))
			r.Series = append(r.Series, Summary{s.name, s.title, s.parameters, s.axis, best, verdict})
		}
	}
}

package lab

import "time"

// A metric is one figure of a result, as it is ranked and plotted.
type metric struct {
	title string
	noun  string // as in "twice the …"
	of    func(*Measures) float64
	// lowerWins is set if less is better.
	lowerWins bool
	percent   bool
	// wide is set if the baseline may dwarf the rest, which then needs a log scale.
	wide bool
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

var (
	throughput = metric{title: "requests a second", noun: "throughput", wide: true, of: func(m *Measures) float64 { return m.Throughput }}
	readRate   = metric{title: "reads a second", noun: "reads", of: func(m *Measures) float64 { return float64(m.Reads) / m.Seconds }}
	writeRate  = metric{title: "writes a second", of: func(m *Measures) float64 { return float64(m.Writes) / m.Seconds }}
	hitRate    = metric{title: "hit rate, %", noun: "hit rate", percent: true, of: func(m *Measures) float64 { return 100 * m.HitRate }}
	staleShare = metric{title: "stale reads, %", lowerWins: true, of: func(m *Measures) float64 { return 100 * m.StaleShare }}

	batchTime = metric{title: "ms for a batch", noun: "time", lowerWins: true, of: func(m *Measures) float64 { return milliseconds(m.Batch.Mean) }}
	readTime  = metric{title: "ms for a read", lowerWins: true, of: func(m *Measures) float64 { return milliseconds(m.Read.Mean) }}
	writeTime = metric{title: "ms for a write", lowerWins: true, of: func(m *Measures) float64 { return milliseconds(m.Write.Mean) }}

	messages   = metric{title: "messages per 100 requests", lowerWins: true, of: func(m *Measures) float64 { return m.Per100(m.Messages) }}
	statements = metric{title: "statements per 100 requests", noun: "statements", lowerWins: true, of: func(m *Measures) float64 { return m.Per100(m.Statements) }}
	fetches    = metric{title: "fetches per 100 requests", lowerWins: true, of: func(m *Measures) float64 { return m.Per100(m.Fetches) }}
)

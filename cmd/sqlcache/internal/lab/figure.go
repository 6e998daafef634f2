package lab

import (
	"fmt"
	"math"
	"slices"

	"github.com/sqlcache-go/sqlcache/cmd/sqlcache/internal/chart"
)

// A layout arranges a series' measured results in rows of panels.
type layout func(s *series, results []*Result) [][]chart.Panel

// Figure returns the plot of a series, unless none of it was measured.
func (r *Report) Figure(of Summary) (_ chart.Figure, ok bool) {
	s := findSeries(of.Name)
	results := slices.DeleteFunc(r.Of(s.name), func(r *Result) bool {
		return r.Measures == nil || r.Seconds <= 0 ||
			!slices.ContainsFunc(s.points, func(p point) bool { return p.label == r.Point }) ||
			!slices.ContainsFunc(s.schemes, func(s scheme) bool { return s.name == r.Scheme })
	})
	if len(results) == 0 {
		return chart.Figure{}, false
	}
	f := chart.Figure{Title: s.title, Notes: []string{s.parameters, r.Database + "; " + r.Machine}, Rows: s.figure(s, results)}
	if f.Rows[0][0].Form == chart.Bars && slices.ContainsFunc(results, func(r *Result) bool { return !r.Strong }) {
		f.Notes[0] += " Orange schemes can be stale."
	}
	if len(f.Rows) > 1 && f.Rows[0][0].Form == chart.Bars {
		f.Notes[0] += " The lower row is of the largest."
	}
	return f, true
}

func find(results []*Result, s scheme, p point) *Result {
	if i := slices.IndexFunc(results, func(r *Result) bool { return r.Scheme == s.name && r.Point == p.label }); i >= 0 {
		return results[i]
	}
	return nil
}

func measuredPoints(s *series, results []*Result) []point {
	return slices.DeleteFunc(slices.Clone(s.points), func(p point) bool {
		return !slices.ContainsFunc(results, func(r *Result) bool { return r.Point == p.label })
	})
}

// across returns a panel with a trace for each scheme that has results.
func across(form chart.Form, m metric, s *series, points []point, results []*Result) chart.Panel {
	panel := chart.Panel{Form: form, Title: m.title, XLabel: s.axis}
	for i, p := range points {
		if form != chart.Lines {
			p.x = float64(i)
		}
		panel.Ticks = append(panel.Ticks, chart.Tick{X: p.x, Label: p.label})
	}
	// A scheme's place gives its style, and the first is the baseline, if there is one.
	first := 0
	if s.schemes[0].cached() {
		first = 1
	}
	for n, scheme := range s.schemes {
		if !slices.ContainsFunc(results, func(r *Result) bool { return r.Scheme == scheme.name }) || m.percent && !scheme.cached() {
			continue
		}
		trace := chart.Trace{Name: scheme.name, Style: first + n}
		if form == chart.Bars {
			trace.Style = barStyle(scheme)
		}
		for i, p := range points {
			if r := find(results, scheme, p); r != nil {
				trace.X, trace.Y = append(trace.X, panel.Ticks[i].X), append(trace.Y, m.of(r.Measures))
			}
		}
		panel.Traces = append(panel.Traces, trace)
	}
	const dwarfed = 8
	if least, most := span(panel); m.wide && form == chart.Lines && least > 0 && most > dwarfed*least {
		panel.LogY, panel.Title = true, panel.Title+", on a log scale"
	}
	return panel
}

func span(p chart.Panel) (least, most float64) {
	least = math.Inf(1)
	for _, t := range p.Traces {
		for _, y := range t.Y {
			least, most = min(least, y), max(most, y)
		}
	}
	return least, most
}

// barStyle tells only the baseline, and the schemes that can be stale, from the rest.
func barStyle(s scheme) int {
	switch {
	case !s.cached():
		return 0
	case s.strong():
		return 1
	default:
		return 3
	}
}

func inPairs(form chart.Form, metrics []metric) layout {
	return func(s *series, results []*Result) [][]chart.Panel {
		points := measuredPoints(s, results)
		if len(points) == 1 && form == chart.Lines {
			return bars(slices.DeleteFunc(slices.Clone(metrics), func(m metric) bool { return m.percent })...)(s, results)
		}
		var panels []chart.Panel
		for _, m := range metrics {
			panels = append(panels, across(form, m, s, points, results))
		}
		return slices.Collect(slices.Chunk(panels, 2))
	}
}

func lines(metrics ...metric) layout  { return inPairs(chart.Lines, metrics) }
func groups(metrics ...metric) layout { return inPairs(chart.Groups, metrics) }

// bars shows each metric at the last point. If there are several points, a row above shows the first metric at each.
func bars(metrics ...metric) layout {
	return func(s *series, results []*Result) (rows [][]chart.Panel) {
		points := measuredPoints(s, results)
		at := func(m metric, i int) chart.Panel { return across(chart.Bars, m, s, points[i:i+1], results) }
		var each, last []chart.Panel
		for i, p := range points {
			each = append(each, at(metrics[0], i))
			each[i].Title += " of " + p.label
		}
		for _, m := range metrics {
			last = append(last, at(m, len(points)-1))
		}
		if len(points) > 1 && len(last) > 1 {
			return [][]chart.Panel{each, last[1:]}
		}
		return [][]chart.Panel{last}
	}
}

// tradeOff shows how stale each setting is, and then what that staleness saves.
func tradeOff(s *series, results []*Result) [][]chart.Panel {
	var families []string
	for _, scheme := range s.schemes {
		if scheme.cached() && !slices.Contains(families, scheme.kin()) {
			families = append(families, scheme.kin())
		}
	}
	panel := func(title, axis string, x func(scheme, *Measures) float64, y metric, shows func(scheme) bool) chart.Panel {
		p := chart.Panel{Title: title, XLabel: axis}
		for n, family := range families {
			trace := chart.Trace{Name: family, Style: []int{7, 1, 5, 2, 3}[n%5]} // a family and its revalidated twin are alike
			for _, scheme := range s.schemes {
				if r := find(results, scheme, s.points[0]); r != nil && scheme.kin() == family && shows(scheme) {
					trace.X, trace.Y = append(trace.X, x(scheme, r.Measures)), append(trace.Y, y.of(r.Measures))
				}
			}
			if trace.X != nil {
				p.Traces = append(p.Traces, trace)
			}
		}
		return p
	}
	bySetting := func(coherence, axis string) chart.Panel {
		p := panel(staleShare.title, axis, func(s scheme, _ *Measures) float64 { return s.x }, staleShare, func(s scheme) bool { return s.is(coherence) })
		for _, trace := range p.Traces {
			for _, x := range trace.X {
				if tick := (chart.Tick{X: x, Label: fmt.Sprint(x)}); !slices.Contains(p.Ticks, tick) {
					p.Ticks = append(p.Ticks, tick)
				}
			}
		}
		p.LogX = true
		return p
	}
	byStaleness := func(m metric) chart.Panel {
		return panel(m.title, staleShare.title, func(_ scheme, m *Measures) float64 { return staleShare.of(m) }, m, scheme.cached)
	}
	fixed, aged := bySetting("ttl", "cache_ttl, ms"), bySetting("alex", "cache_alex_threshold")
	_, fixed.Top = span(aged)
	_, aged.Top = span(fixed)
	panels := slices.DeleteFunc([]chart.Panel{fixed, aged, byStaleness(fetches), byStaleness(statements)}, func(p chart.Panel) bool { return p.Traces == nil })
	if len(panels) == 0 {
		return bars(fetches, statements)(s, results)
	}
	return slices.Collect(slices.Chunk(panels, 2))
}

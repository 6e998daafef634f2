package main

import "fmt"

// A limit is a figure that one side of a cell must meet.
type limit struct {
	side  sideName
	judge func(side, baseline sideResult) verdict
}

type verdict struct {
	Side    sideName `json:"side"`
	Measure string   `json:"measure"`
	Value   float64  `json:"value"`
	Spread  *spread  `json:"spread,omitempty"`
	Limit   float64  `json:"limit"`
	AtLeast bool     `json:"at_least"` // or else at most
	Met     bool     `json:"met"`
}

func ratioAtMost(side sideName, most float64) limit {
	return limit{side, func(s, baseline sideResult) verdict {
		return verdict{Measure: fmt.Sprint("time ÷ ", baseline.Name), Value: s.Ratio.Median, Spread: &s.Ratio, Limit: most}
	}}
}

func ratioAtLeast(side sideName, least float64) limit {
	return limit{side, func(s, baseline sideResult) verdict {
		v := ratioAtMost(side, least).judge(s, baseline)
		v.AtLeast = true
		return v
	}}
}

func fasterBy(side sideName, least float64) limit {
	return limit{side, func(s, baseline sideResult) verdict {
		speed := spread{Low: 1 / s.Ratio.High, Median: 1 / s.Ratio.Median, High: 1 / s.Ratio.Low}
		return verdict{Measure: fmt.Sprint("speed ÷ ", baseline.Name), Value: speed.Median, Spread: &speed, Limit: least, AtLeast: true}
	}}
}

// oneAllocationMore counts to a tenth, since the runtime and each turn's goroutines allocate a little too.
func oneAllocationMore(side sideName) limit {
	return limit{side, func(s, baseline sideResult) verdict {
		return verdict{Measure: fmt.Sprint("allocations − ", baseline.Name), Value: float64(int((s.Allocs-baseline.Allocs)*10+0.5)) / 10, Limit: 1}
	}}
}

// hitRateAbove counts a bypass as a miss.
func hitRateAbove(side sideName, least float64) limit {
	return limit{side, func(s, _ sideResult) verdict {
		return verdict{Measure: "hits, % of reads", Value: 100 * s.Counts.hitRate(), Limit: 100 * least, AtLeast: true}
	}}
}

func (l limit) verdict(side, baseline sideResult) verdict {
	v := l.judge(side, baseline)
	v.Side, v.Met = l.side, v.Value == v.Limit || v.Value > v.Limit == v.AtLeast
	return v
}

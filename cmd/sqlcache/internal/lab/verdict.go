package lab

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
)

const (
	// level is the ratio within which two short trials cannot be told apart.
	level = 1.1
	// A trial of fewer requests than fewRequests says little.
	fewRequests = 100
)

// A standing is how a scheme did over a series.
type standing struct {
	scheme         string
	cached, strong bool
	mean           float64 // geometric, of the metric
	stale          float64 // the greatest share
	requests       uint64  // in its smallest trial
}

// standings compares the schemes at the points where all were measured, and puts the best first.
func standings(m metric, results []*Result) (list []standing) {
	results = slices.DeleteFunc(slices.Clone(results), func(r *Result) bool { return r.Measures == nil || r.Problem != "" })
	byScheme, atPoint := map[string][]*Result{}, map[string]int{}
	for _, r := range results {
		if byScheme[r.Scheme] == nil {
			list = append(list, standing{scheme: r.Scheme, cached: r.Options != "", strong: r.Strong, requests: math.MaxUint64})
		}
		byScheme[r.Scheme] = append(byScheme[r.Scheme], r)
		atPoint[r.Point]++
	}
	for i, s := range list {
		var logs, n float64
		for _, r := range byScheme[s.scheme] {
			if atPoint[r.Point] == len(list) {
				logs, n = logs+math.Log(m.of(r.Measures)), n+1
				list[i].stale, list[i].requests = max(list[i].stale, r.StaleShare), min(list[i].requests, r.Reads+r.Writes)
			}
		}
		if n == 0 {
			return nil
		}
		list[i].mean = math.Exp(logs / n)
	}
	slices.SortStableFunc(list, func(a, b standing) int {
		if m.lowerWins {
			return cmp.Compare(a.mean, b.mean)
		}
		return cmp.Compare(b.mean, a.mean)
	})
	return list
}

// judge names the best cache that is never stale, and says what is level with
// it, and what beats it by caching nothing or by being stale.
func judge(m metric, results []*Result) (best, verdict string) {
	list := standings(m, results)
	first := slices.IndexFunc(list, func(s standing) bool { return s.cached && s.strong })
	if first < 0 {
		first = slices.IndexFunc(list, func(s standing) bool { return s.cached })
	}
	if first < 0 {
		return "", "nothing to compare"
	}
	winner := list[first]
	isLevel := func(s standing) bool { return max(s.mean, winner.mean) <= level*min(s.mean, winner.mean) }

	verdict = winner.scheme
	var peers []string
	for _, s := range list[first+1:] {
		if s.cached && s.strong == winner.strong && isLevel(s) {
			peers = append(peers, s.scheme)
		}
	}
	if len(peers) > 0 {
		verdict += " (level with " + strings.Join(peers, ", ") + ")"
	}
	switch i := slices.IndexFunc(list, func(s standing) bool { return !s.cached }); {
	case m.percent:
		verdict += fmt.Sprintf(", with a %s of %.0f%%", m.noun, winner.mean)
	case i < 0 || list[i].mean == 0:
	case isLevel(list[i]):
		verdict += ", but the bare driver does as well"
	case i < first && m.lowerWins:
		verdict += fmt.Sprintf(", but with %s the bare driver's %s", times(winner, list[i]), m.noun)
	case i < first:
		verdict += fmt.Sprintf(", but the bare driver has %s its %s", times(list[i], winner), m.noun)
	default:
		verdict += fmt.Sprintf(", with %s the bare driver's %s", times(winner, list[i]), m.noun)
	}
	if weak := slices.IndexFunc(list[:first], func(s standing) bool { return s.cached }); weak >= 0 && !isLevel(list[weak]) {
		verdict += "; " + list[weak].scheme + " beats it, but " + list[weak].staleness()
	}
	if best = winner.scheme; !winner.strong {
		best, verdict = "", verdict+"; it "+winner.staleness()
	}
	if slices.ContainsFunc(list, func(s standing) bool { return s.requests < fewRequests }) {
		verdict += " (from too few requests to rely on: raise --duration)"
	}
	return best, verdict
}

func (s standing) staleness() string {
	return fmt.Sprintf("can be stale (up to %.1f%% of reads here)", 100*s.stale)
}

// times says how many times b's figure a's is.
func times(a, b standing) string {
	if ratio := a.mean / b.mean; ratio >= 1 {
		return fmt.Sprintf("%.1f times", ratio)
	}
	return fmt.Sprintf("%.0f%% of", 100*a.mean/b.mean)
}

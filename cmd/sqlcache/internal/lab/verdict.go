package lab

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
)

// level is the ratio within which two short trials cannot be told apart.
const level = 1.1

// A standing is how a scheme did over a series.
type standing struct {
	scheme         string
	cached, strong bool
	mean           float64 // geometric, of the metric
	stale          float64 // the greatest share
}

// standings compares the schemes at the points where all were measured, and puts the best first.
func standings(m metric, results []*Result) (list []standing) {
	results = slices.DeleteFunc(slices.Clone(results), func(r *Result) bool { return r.Measures == nil || r.Problem != "" })
	byScheme, atPoint := map[string][]*Result{}, map[string]int{}
	for _, r := range results {
		if byScheme[r.Scheme] == nil {
			list = append(list, standing{scheme: r.Scheme, cached: r.Options != "", strong: r.Strong})
		}
		byScheme[r.Scheme] = append(byScheme[r.Scheme], r)
		atPoint[r.Point]++
	}
	for i, s := range list {
		var logs, n float64
		for _, r := range byScheme[s.scheme] {
			if atPoint[r.Point] == len(list) {
				logs, n = logs+math.Log(m.of(r.Measures)), n+1
				list[i].stale = max(list[i].stale, r.StaleShare)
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
// it, and what beats it by being no cache or by being stale.
func judge(m metric, results []*Result) (best, verdict string) {
	list := standings(m, results)
	first := slices.IndexFunc(list, func(s standing) bool { return s.cached && s.strong })
	if first < 0 {
		first = slices.IndexFunc(list, func(s standing) bool { return s.cached })
	}
	if first < 0 {
		return "", "no cache was measured"
	}
	winner := list[first]
	isLevel := func(s standing) bool { return max(s.mean, winner.mean) <= level*min(s.mean, winner.mean) }
	times := func(a, b standing) string { return fmt.Sprintf("%.2g times the %s", a.mean/b.mean, m.noun) }
	if m.percent {
		times = func(a, _ standing) string { return fmt.Sprintf("a %s of %.0f%%", m.noun, a.mean) }
	}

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
	bare := slices.IndexFunc(list, func(s standing) bool { return !s.cached })
	switch {
	case m.percent:
		verdict += ", with " + times(winner, winner)
	case bare < 0 || list[bare].mean == 0:
	case isLevel(list[bare]):
		verdict += ", but no cache does as well"
	case bare < first:
		verdict += ", but it is better to have no cache: this has " + times(winner, list[bare])
	default:
		verdict += ", with " + times(winner, list[bare]) + " of no cache"
	}
	if !winner.strong {
		return "", fmt.Sprintf("%s; up to %.1f%% of its reads were stale", verdict, 100*winner.stale)
	}
	if weak := slices.IndexFunc(list[:first], func(s standing) bool { return s.cached }); weak >= 0 && !isLevel(list[weak]) {
		verdict += fmt.Sprintf("; %s does better, with up to %.1f%% of reads stale", list[weak].scheme, 100*list[weak].stale)
	}
	return winner.scheme, verdict
}

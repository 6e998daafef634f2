package main

import "github.com/sqlcache-go/sqlcache/sqlcache"

// tierRows shows where results are kept besides the handle's memory.
func tierRows(stats sqlcache.Stats, row func(name, value string)) {
	if d := stats.Disk; d != nil {
		row("disk", size(d.Bytes)+" of "+size(d.MaxBytes))
		if d.Problem != "" {
			row("  problem", printable(d.Problem))
		}
		row("  entries", count(d.Entries))
		row("  hits", count(d.Hits))
		row("  writes", count(d.Writes))
		row("  errors", count(d.Errors))
	}
	if r := stats.Replicas; r != nil {
		row("replicas", count(r.Copies)+" among "+count(r.Peers+1))
		row("  hits at owners", count(r.Hits))
		row("  served to peers", count(r.Served))
		row("  results given", count(r.Given))
		row("  results taken", count(r.Taken))
		row("  declined", count(r.Declined))
		row("  unanswered", count(r.Unanswered))
	}
}

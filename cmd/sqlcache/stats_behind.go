package main

import "github.com/sqlcache-go/sqlcache/sqlcache"

func behindRows(b *sqlcache.WriteBehindStats, row func(name, value string)) {
	if b == nil {
		return
	}
	row("written behind", count(b.Deferred))
	if b.Problem != "" {
		row("  problem", printable(b.Problem))
	}
	row("  waiting", count(b.Waiting)+" ("+size(b.JournalBytes)+" of journal)")
	row("  applied", count(b.Applied))
	if refused := count(b.Refused); b.Refused > 0 {
		row("  refused", refused+", kept in "+printable(b.RefusedFile))
	} else {
		row("  refused", refused)
	}
	row("  replayed", count(b.Replayed))
	row("  stranded journals", count(b.StrandedJournals))
	row("  flushes", count(b.Flushes)+", with "+count(b.Statements)+" statements; "+count(b.FailedFlushes)+" failed")
	row("  waits", count(b.Waits)+"; "+count(b.Overtaken)+" went ahead, "+count(b.Timeouts)+" timed out")
	row("written through", count(sum(b.WrittenThrough)))
	for _, reason := range commonestFirst(b.WrittenThrough) {
		row("  "+printable(reason), count(b.WrittenThrough[reason]))
	}
}

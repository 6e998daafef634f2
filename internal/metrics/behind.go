package metrics

import "github.com/sqlcache-go/sqlcache/sqlcache"

type behind = sqlcache.WriteBehindStats

var behindMetrics = []Metric{
	counter("write_behind.deferred", "{write}", "Writes acknowledged from the journal.", ofBehind(func(b *behind) uint64 { return b.Deferred })),
	gauge("write_behind.waiting", "{write}", "Those that the database has yet to commit.", ofBehind(func(b *behind) int64 { return b.Waiting })),
	counter("write_behind.applied", "{write}", "Those that it has committed.", ofBehind(func(b *behind) uint64 { return b.Applied })),
	counter("write_behind.refused", "{write}", "Acknowledged writes that it refused.", ofBehind(func(b *behind) uint64 { return b.Refused })),
	counter("write_behind.replayed", "{write}", "Writes applied from journals that other handles left.", ofBehind(func(b *behind) uint64 { return b.Replayed })),
	counter("write_behind.written_through", "{write}", "Marked statements that were sent at once.", func(s *stats, emit emitter) {
		if s.WriteBehind != nil {
			each(s.WriteBehind.WrittenThrough, emit)
		}
	}, byReason),
	counter("write_behind.flushes", "{flush}", "Transactions that applied writes.", ofBehind(func(b *behind) uint64 { return b.Flushes })),
	counter("write_behind.statements", "{statement}", "Their UPDATEs.", ofBehind(func(b *behind) uint64 { return b.Statements })),
	counter("write_behind.failed_flushes", "{flush}", "Flushes that had to be tried again.", ofBehind(func(b *behind) uint64 { return b.FailedFlushes })),
	counter("write_behind.waits", "{statement}", "Statements that had writes flushed first.", ofBehind(func(b *behind) uint64 { return b.Waits })),
	counter("write_behind.overtaken", "{wait}", "Waits cut short because the statement's transaction held the flush up.", ofBehind(func(b *behind) uint64 { return b.Overtaken })),
	counter("write_behind.timeouts", "{wait}", "Waits that were given up.", ofBehind(func(b *behind) uint64 { return b.Timeouts })),
	gauge("write_behind.journal", Bytes, "Size of the handle's journal.", ofBehind(func(b *behind) int64 { return b.JournalBytes })),
	gauge("write_behind.stranded_journals", "{journal}", "Journals without an owner that the handle cannot replay.", ofBehind(func(b *behind) int64 { return b.StrandedJournals })),
	gauge("write_behind.failing", "", "1 if writes cannot be deferred or flushed.", ofBehind(func(b *behind) int { return flag(b.Problem != "") })),
}

func ofBehind[N number](value func(*behind) N) func(*stats, emitter) {
	return func(s *stats, emit emitter) {
		if s.WriteBehind != nil {
			emit(float64(value(s.WriteBehind)))
		}
	}
}

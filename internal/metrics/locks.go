package metrics

import "github.com/sqlcache-go/sqlcache/sqlcache"

type locks = sqlcache.LockStats

var lockMetrics = []Metric{
	gauge("locks.workers", "{worker}", "The size of the lock manager's pool, or 0 if there is no manager.", ofLocks(func(l *locks) int { return l.Workers })),
	gauge("locks.open", "{lock}", "Locks that are held or waited for.", ofLocks(func(l *locks) int { return l.Open })),
	counter("locks.reads", "{lock}", "Read locks granted.", ofLocks(func(l *locks) uint64 { return l.Reads })),
	counter("locks.writes", "{lock}", "Write locks granted.", ofLocks(func(l *locks) uint64 { return l.Writes })),
	counter("locks.timeouts", "{request}", "Requests that waited too long.", ofLocks(func(l *locks) uint64 { return l.Timeouts })),
	counter("locks.deadlocks", "{request}", "Requests refused to break a deadlock.", ofLocks(func(l *locks) uint64 { return l.Deadlocks })),
	counter("locks.unavailable", "{request}", "Requests for which there was no manager, or no room in it.", ofLocks(func(l *locks) uint64 { return l.Unavailable })),
	counter("locks.rejections", "{request}", "Requests made again with a new timestamp.", ofLocks(func(l *locks) uint64 { return l.Rejections })),
	counter("locks.waited", Seconds, "Time that requests took.", ofLocks(func(l *locks) float64 { return l.Waited.Seconds() })),
}

func ofLocks[N number](value func(*locks) N) func(*stats, emitter) {
	return func(s *stats, emit emitter) {
		if s.Locks != nil {
			emit(float64(value(s.Locks)))
		}
	}
}

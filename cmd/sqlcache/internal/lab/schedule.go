package lab

import (
	"slices"
)

// A trial is one workload, run once.
type trial struct {
	series *series
	point  int
	// seats holds the scheme of each process.
	seats []scheme
	// results has one for all the seats or, if the series has a writer, one for each of the others.
	results []*Result
	// essential is set at one point of each series, which is kept when time is short.
	essential bool

	schema   schema
	versions []int64 // that the database must hold afterwards; nil until it has run
}

func (t *trial) at() point { return t.series.points[t.point] }

// seatsOf returns the bounds of the seats that a result is about.
func (t *trial) seatsOf(result int) (from, to int) {
	if t.series.writer != nil {
		return result + 1, result + 2
	}
	return 0, len(t.seats)
}

// A session is the trials that one set of processes can run. To start
// processes costs seconds and to stop some costs nothing, so the trials of a
// scheme are gathered from every experiment, and those with most caches go first.
type session struct {
	trials []*trial
	// turn counts the sessions before it that the same experiment called for.
	turn int
}

func (s *session) seats() []scheme { return s.trials[0].seats }

func (s *session) needs() (n need) {
	for _, seat := range s.seats() {
		n = max(n, seat.needs())
	}
	return n
}

// schedule returns a result for all that is chosen, and the sessions that are
// to fill in those that it has not marked as skipped.
func schedule(c *Config) (results []*Result, sessions []*session) {
	shared := map[scheme]*session{}
	for _, e := range c.Experiments {
		first := len(sessions)
		for _, s := range e.series {
			essential := true
			for i, p := range s.points {
				if p.fullOnly && c.Quick {
					continue
				}
				together := &trial{series: s, point: i, essential: essential}
				for _, sc := range s.schemes {
					if !c.chooses(sc) {
						continue
					}
					r := newResult(e, s, p, sc)
					results = append(results, r)
					if r.Skipped = c.refusal(sc, p.caches*sc.connections(p.clients)+connections(together.seats, p)); r.Skipped != "" {
						continue
					}
					if s.writer != nil {
						if together.seats == nil {
							together.seats = []scheme{*s.writer}
						}
						together.seats, together.results = append(together.seats, sc), append(together.results, r)
						continue
					}
					setup := scheme{options: sc.options, nats: sc.nats, locking: sc.locking, workers: sc.workers}
					if shared[setup] == nil {
						shared[setup] = &session{turn: len(sessions) - first}
						sessions = append(sessions, shared[setup])
					}
					t := &trial{series: s, point: i, essential: essential, seats: slices.Repeat([]scheme{sc}, p.caches), results: []*Result{r}}
					shared[setup].trials = append(shared[setup].trials, t)
				}
				if essential = false; together.seats != nil {
					sessions = append(sessions, &session{trials: []*trial{together}})
				}
			}
		}
	}
	for _, s := range sessions {
		slices.SortStableFunc(s.trials, func(a, b *trial) int { return len(b.seats) - len(a.seats) })
	}
	// If time runs out, each experiment loses a scheme, and none is lost whole.
	if c.Quick {
		slices.SortStableFunc(sessions, func(a, b *session) int { return a.turn - b.turn })
	}
	return results, sessions
}

func connections(seats []scheme, p point) (n int) {
	for _, s := range seats {
		n += s.connections(p.clients)
	}
	return n
}

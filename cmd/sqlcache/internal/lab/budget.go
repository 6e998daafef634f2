package lab

import "time"

const (
	// A quick run shortens its trials so as to end by quickAim, leaves some out so
	// as to end by quickLatest, and gives up on what is left at quickLimit.
	quickAim    = 70 * time.Second
	quickLatest = 90 * time.Second
	quickLimit  = 100 * time.Second
	// leastScale is how far trials may be shortened.
	leastScale = 0.25
	// warmUp is a share of the time for which a trial is timed, and comes before it.
	warmUp = 0.25
)

// A budget makes a quick run end on time, however busy the machine.
type budget struct {
	quick bool
	// wanted is what the trials that are left would be timed for, with their warm-ups.
	wanted time.Duration
	// What else sessions and trials take.
	sessions, trials overhead
}

func newBudget(c *Config, sessions []*session) budget {
	// The first few say little of the rest, so each estimate starts from a guess.
	b := budget{
		quick:    c.Quick,
		sessions: overhead{spent: 4 * time.Second, done: 4, left: len(sessions)},
		trials:   overhead{spent: time.Second, done: 20},
	}
	for _, s := range sessions {
		for _, t := range s.trials {
			b.wanted += withWarmUp(c.length(t))
			b.trials.left++
		}
	}
	return b
}

// An overhead estimates what is to come from what has been.
type overhead struct {
	spent      time.Duration
	done, left int
}

func (o *overhead) note(d time.Duration) { o.spent, o.done, o.left = o.spent+d, o.done+1, o.left-1 }

func (o *overhead) toCome() time.Duration {
	return o.spent / time.Duration(o.done) * time.Duration(o.left)
}

func withWarmUp(d time.Duration) time.Duration { return time.Duration(float64(d) * (1 + warmUp)) }

// grant returns how long to time the next trial for, and how much longer it may
// take to get enough done. It returns 0 if the trial is to be left out.
func (b *budget) grant(elapsed, want time.Duration, essential bool) (timed, extra time.Duration) {
	if !b.quick {
		return want, 10 * time.Second
	}
	taken := elapsed + b.sessions.toCome() + b.trials.toCome()
	scale, latest := float64(quickAim-taken)/float64(b.wanted), float64(quickLatest-taken)/float64(b.wanted)
	if b.wanted -= withWarmUp(want); latest < leastScale && !essential {
		b.trials.left--
		return 0, 0
	}
	if extra = 2 * time.Second; latest < leastScale {
		extra = 300 * time.Millisecond
	}
	return time.Duration(float64(want) * min(1, max(leastScale, scale))), extra
}

package lab

import "time"

const (
	// A quick run aims to end by quickAim, and gives up on what is left at quickLimit.
	quickAim   = 80 * time.Second
	quickLimit = 110 * time.Second
	// leastScale is how far trials are shortened before some are left out.
	leastScale = 0.25
	// warmUp is a share of the time for which a trial is timed, and comes before it.
	warmUp = 0.25
)

// A budget shortens trials so that a run ends on time, however busy the machine.
type budget struct {
	aim time.Time // zero for none
	// wanted is what the trials that are left would be timed for, with their warm-ups.
	wanted time.Duration
	// What else sessions and trials take.
	sessions, trials overhead
}

// An overhead estimates what is to come from what has been.
type overhead struct {
	spent      time.Duration
	done, left int
}

func (o *overhead) note(d time.Duration) { o.spent, o.done, o.left = o.spent+d, o.done+1, o.left-1 }

func (o *overhead) toCome() time.Duration {
	return o.spent / time.Duration(max(1, o.done)) * time.Duration(o.left)
}

func withWarmUp(d time.Duration) time.Duration { return time.Duration(float64(d) * (1 + warmUp)) }

// grant returns how long to time the next trial for, and how much longer it may
// take to get enough done. It returns 0 if the trial is to be left out.
func (b *budget) grant(now time.Time, want time.Duration, essential bool) (timed, extra time.Duration) {
	const patience = 10 * time.Second
	if b.aim.IsZero() {
		return want, patience
	}
	scale := float64(b.aim.Sub(now)-b.sessions.toCome()-b.trials.toCome()) / float64(b.wanted)
	if b.wanted -= withWarmUp(want); scale < leastScale && !essential {
		b.trials.left--
		return 0, 0
	}
	return time.Duration(float64(want) * min(1, max(leastScale, scale))), 2 * time.Second
}

package twin

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"
)

// Shrink drops steps from a case that ends in d for as long as it still
// differs, and returns the shortest case found in about the time given, with
// its difference.
func (tw *Twins) Shrink(ctx context.Context, c Case, d *Difference, limit time.Duration) (Case, *Difference) {
	// Dropping a COMMIT can leave one session waiting for the other.
	trial := *tw
	trial.patience, trial.Logf = 50*time.Millisecond, nil
	deadline := time.Now().Add(limit)

	c.steps = c.steps[:d.step+1]
	try := func(steps []step) {
		if _, err := trial.Run(ctx, Case{Name: c.Name, steps: steps}); errors.As(err, &d) {
			c.steps = steps[:d.step+1]
		}
	}

	// A stale answer seldom needs any read but its own.
	culprit := c.steps[d.step]
	try(slices.DeleteFunc(slices.Clone(c.steps), func(s step) bool {
		return (s.verb == verbQuery || s.verb == verbRead) && s.text != culprit.text && reads(s.text)
	}))
	for size := len(c.steps) / 2; size > 0; size /= 2 {
		// From the end, so that a step goes before the setup that it needs.
		for end := len(c.steps) - 1; end > 0 && time.Now().Before(deadline); end = min(end-size, len(c.steps)-1) {
			try(slices.Delete(slices.Clone(c.steps), max(end-size, 0), end))
		}
	}
	return c, d
}

func reads(text string) bool {
	return strings.HasPrefix(text, "SELECT") || strings.HasPrefix(text, "WITH")
}

package lab

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A Config says what to run, and where.
type Config struct {
	Experiments []*Experiment
	// Schemes, if there are any, chooses schemes by name or by cache_coherence.
	Schemes []string
	// Quick leaves some points and schemes out, and ends within two minutes.
	Quick bool
	// Duration is how long most trials are timed for.
	Duration time.Duration
	Seed     uint64

	Site Site
	NATS sqlcache.NATS
	// NoServe, if set, is why the lab may not run "sqlcache serve" on that NATS.
	NoServe string
	// Worker is the command line of a process that calls Work.
	Worker []string
	// Secrets are kept out of the report.
	Secrets []string
	// Progress is called before each trial.
	Progress func(Progress)
}

// Progress says how far a run has got.
type Progress struct {
	Done, Total    int // trials
	Scheme, Series string
}

func (c *Config) chooses(s scheme) bool {
	if len(c.Schemes) == 0 {
		return !s.fullOnly || !c.Quick
	}
	return slices.Contains(c.Schemes, s.name) || (!s.fullOnly || !c.Quick) && slices.ContainsFunc(c.Schemes, s.is)
}

// refusal says why a scheme cannot be tried, if it cannot.
func (c *Config) refusal(s scheme, connections int) string {
	switch limits := c.Site.limits(); {
	case s.needs() != needsNothing && limits.noInstall != "":
		return `it needs "sqlcache install", and ` + limits.noInstall
	case s.needs() == needsMarkers && limits.shared:
		// Other programs would start to use the markers, and could then not do without.
		return "the lab installs its markers only in a database of its own: use a login that may create one"
	case connections > limits.connections:
		return fmt.Sprintf("it needs more than the %d connections that the server can spare", limits.connections)
	case s.served():
		return c.NoServe
	default:
		return ""
	}
}

func (c *Config) length(t *trial) time.Duration {
	return time.Duration(float64(c.Duration) * t.series.length)
}

// tablePrefix starts the name of all that the lab makes.
const tablePrefix = "sqlcache_lab_"

func uniqueName() string { return tablePrefix + strings.ToLower(rand.Text()[:12]) }

var errOutOfTime = errors.New("--quick ran out of time")

// Run returns a report on all that it has measured, even with an error. A
// trial's failure is not an error, but is in the report.
func Run(ctx context.Context, c Config) (*Report, error) {
	began := time.Now()
	results, sessions := schedule(&c)
	r := &runner{Config: &c, sessions: sessions, name: uniqueName(), began: began, budget: newBudget(&c, sessions)}
	r.total = r.budget.trials.left
	if c.Quick {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, quickLimit, errOutOfTime)
		defer cancel()
	}

	err := r.run(ctx)
	left := "the run was cut short"
	if errors.Is(context.Cause(ctx), errOutOfTime) {
		left = errOutOfTime.Error()
	}
	for _, result := range results {
		// What has not been checked against the database is not reported.
		if result.Problem = c.hide(result.Problem); result.Problem == "" && !result.Verified {
			result.Skipped, result.Measures = cmp.Or(result.Skipped, left), nil
		}
	}
	report := &Report{
		Format: reportFormat, Started: began.UTC().Truncate(time.Second), Seconds: round(time.Since(began).Seconds()),
		Database: c.Site.String(), Machine: fmt.Sprintf("%s/%s, %d cores, %s", runtime.GOOS, runtime.GOARCH, runtime.NumCPU(), runtime.Version()),
		Seed: c.Seed, Quick: c.Quick, Duration: c.Duration, Results: results,
	}
	report.summarize()
	if err != nil {
		err = errors.New(c.hide(err.Error()))
	}
	return report, err
}

func (c *Config) hide(text string) string {
	for _, secret := range c.Secrets {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "***")
		}
	}
	return text
}

type runner struct {
	*Config
	sessions    []*session
	name, dir   string
	began       time.Time
	budget      budget
	done, total int
}

// run does not count the end of ctx as an error.
func (r *runner) run(ctx context.Context) (err error) {
	if r.dir, err = os.MkdirTemp("", "sqlcache-lab-"); err != nil {
		return fmt.Errorf("cannot make a temporary directory (%w): set TMPDIR to one that is writable", err)
	}
	var current, next *rig
	defer func() { err = errors.Join(err, current.close(), next.close(), os.RemoveAll(r.dir)) }()
	for i := 0; i < len(r.sessions) && ctx.Err() == nil; i++ {
		began, before := time.Now(), current
		current, next = next, nil
		if err := before.close(); err != nil {
			return err
		}
		if current == nil {
			current, err = r.open(ctx, i)
		}
		// A quick run cannot afford each session's wait to write, and so lets that
		// pass during the one before. A full one keeps the machine to one session.
		if err == nil && r.Quick && r.Site.limits().sideBySide && i+1 < len(r.sessions) {
			next, err = r.open(ctx, i+1)
		}
		if ctx.Err() != nil {
			return onlyUntidy(err)
		}
		if err != nil {
			return err
		}
		inTrials := r.conduct(ctx, current)
		r.budget.sessions.note(time.Since(began) - inTrials)
	}
	return nil
}

// onlyUntidy drops an error that an interrupt may have caused, unless it left something behind.
func onlyUntidy(err error) error {
	if errors.Is(err, ErrUntidy) {
		return err
	}
	return nil
}

func (r *runner) open(ctx context.Context, i int) (*rig, error) {
	return openRig(ctx, r.Config, r.sessions[i], fmt.Sprintf("%s_%d_", r.name, i), filepath.Join(r.dir, strconv.Itoa(i)))
}

// conduct runs a session, and returns how much of that its trials took.
func (r *runner) conduct(ctx context.Context, rig *rig) (inTrials time.Duration) {
	for i, t := range rig.trials {
		if ctx.Err() != nil {
			break
		}
		name := t.results[0].Scheme
		if len(t.results) > 1 {
			name = fmt.Sprint(len(t.results), " schemes side by side")
		}
		r.Progress(Progress{r.done, r.total, name, t.series.name})
		if r.done++; i == 0 && rig.err == nil {
			rig.err = rig.begin(ctx)
		}
		began := time.Now()
		timed, extra := r.budget.grant(began.Sub(r.began), r.length(t), t.essential)
		if timed == 0 {
			for _, result := range t.results {
				result.Skipped = errOutOfTime.Error()
			}
			continue
		}
		if rig.err == nil {
			rig.err = rig.run(ctx, t, timed, extra)
		}
		inTrials += time.Since(began)
		r.budget.trials.note(max(0, time.Since(began)-withWarmUp(timed)))
	}
	unchecked := rig.verify(ctx)
	if err := cmp.Or(rig.err, unchecked); err != nil && ctx.Err() == nil {
		for _, t := range rig.trials {
			for _, result := range t.results {
				if !result.Verified && result.Skipped == "" && result.Problem == "" {
					result.Problem, result.Measures = err.Error(), nil
				}
			}
		}
	}
	return inTrials
}

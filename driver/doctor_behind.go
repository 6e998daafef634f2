package driver

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/internal/hint"
	"github.com/sqlcache-go/sqlcache/internal/reason"
)

// checkWriteBehind makes no journal: the doctor may be another user than the program.
func (x *examination) checkWriteBehind(ctx context.Context, c *conn) {
	stats, before := x.behind.Stats(), len(x.findings)
	if stats == nil {
		return
	}
	warn := func(advice, format string, args ...any) {
		x.find("write-behind", admin.Warning, fmt.Sprintf(format, args...), advice)
	}
	if x.options.Journal != "" {
		_, err := c.deferring.Marker(ctx, dialect.MarkerLock, "0", "")
		if fault, _ := c.deferring.Judge(err); fault == dialect.Missing || fault == dialect.Refused {
			meaning, advice := reason.NoMarker.ExplainThrough()
			x.find("write-behind", admin.Failure, "marked statements are written through, because "+meaning, advice)
		} else if stats.Problem != "" {
			x.find("write-behind", admin.Failure, stats.Problem, "")
		}
	}
	if info, err := os.Stat(stats.RefusedFile); err == nil && info.Size() > 0 {
		warn("deal with them, and delete the file", "the database has refused acknowledged writes, which are in %s", stats.RefusedFile)
	}
	if stats.StrandedJournals > 0 {
		warn("the log says why; open each with its own DSN", "%d journals in %s have no owner, and are not this handle's to replay", stats.StrandedJournals, x.options.Journal)
	}
	for _, why := range slices.Sorted(maps.Keys(stats.WrittenThrough)) {
		if meaning, advice := reason.Reason(why).ExplainThrough(); !slices.Contains([]reason.Reason{reason.NoMarker, reason.NoRow, reason.Fenced}, reason.Reason(why)) {
			warn(advice, "%d marked statements were written through, because %s", stats.WrittenThrough[why], meaning)
		}
	}
	if len(x.findings) == before && x.options.Journal != "" {
		x.find("write-behind", admin.OK, fmt.Sprintf("the markers are installed; writes wait in %s for up to %v", x.options.Journal, x.options.WriteBehind), "")
	}
}

// describeMarked says what becomes of a statement that is marked write-behind.
func (e *explanation) describeMarked(ctx context.Context, k call) {
	hints, c := hint.FromContext(ctx), k.conn
	if !k.mayBeMarked(hints) {
		return
	}
	switch deferred, why := c.handle.behind.Explain(ctx, &c.deferring, k.step(), hints.WriteBehind); {
	case deferred:
		e.say("It is written behind, if its row is there.")
	case why.Reason != "":
		meaning, advice := why.Reason.ExplainThrough()
		if why.Detail != "" {
			meaning += " (" + why.Detail + ")"
		}
		e.say("It is written through, because %s.", meaning)
		e.advise("%s", advice)
	}
}

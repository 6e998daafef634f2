package coherence

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const surveySubject = "sqlcache.stats"

// Survey returns the stats of every handle on a NATS system that answers within
// the given time, ordered by database and name.
func Survey(ctx context.Context, config sqlcache.NATS, wait time.Duration) ([]sqlcache.Stats, error) {
	if _, err := option.Complete(sqlcache.Options{NATS: config, Coherence: sqlcache.CoherenceO2PL}); err != nil {
		return nil, err
	}
	conn := config.Conn
	if conn == nil {
		options, err := connectOptions(config, "survey")
		if err != nil {
			return nil, err
		}
		if conn, err = nats.Connect(config.URL, options...); err != nil {
			return nil, fmt.Errorf("sqlcache: cannot connect to NATS: %s", describe(err))
		}
		defer conn.Close()
	}
	answers, err := conn.SubscribeSync(conn.NewInbox())
	if err == nil {
		defer func() { _ = answers.Unsubscribe() }()
		err = conn.PublishRequest(surveySubject, answers.Subject, nil)
	}
	var all []sqlcache.Stats
	waiting, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	for err == nil {
		var msg *nats.Msg
		var s sqlcache.Stats
		if msg, err = answers.NextMsgWithContext(waiting); err == nil && json.Unmarshal(msg.Data, &s) == nil && s.Cluster != nil {
			all = append(all, s)
		}
	}
	if waiting.Err() == nil && !errors.Is(err, nats.ErrNoResponders) {
		return nil, fmt.Errorf("sqlcache: asking over NATS: %w", err)
	}
	slices.SortFunc(all, func(a, b sqlcache.Stats) int {
		return cmp.Or(cmp.Compare(a.Database, b.Database), cmp.Compare(a.Cluster.Name, b.Cluster.Name))
	})
	return all, ctx.Err()
}

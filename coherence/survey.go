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

	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// Every handle answers a message on surveySubject with its stats, which have
// their details if the message says so. One on askSubject holds an admin.Request.
const (
	surveySubject = "sqlcache.stats"
	askSubject    = "sqlcache.ask.v1"
)

// listen has a subscription for each subject, so that a slow answer holds up no stats.
func (b *Bus) listen(conn *nats.Conn) []*nats.Subscription {
	survey, _ := conn.Subscribe(surveySubject, func(msg *nats.Msg) {
		q := admin.Request{Verb: admin.Stats}
		if string(msg.Data) == string(admin.Details) {
			q.Verb = admin.Details
		}
		if r, ok := b.answer(context.Background(), q); ok {
			b.respond(msg, &r, r.Stats)
		}
	})
	ask, _ := conn.Subscribe(askSubject, func(msg *nats.Msg) {
		var q admin.Request
		if json.Unmarshal(msg.Data, &q) != nil {
			return
		}
		if r, ok := b.answer(context.Background(), q); ok {
			b.respond(msg, &r, &r)
		}
	})
	return []*nats.Subscription{survey, ask}
}

// respond sends a part of r, having cut r's lists down until it fits.
func (b *Bus) respond(msg *nats.Msg, r *admin.Reply, part any) {
	for {
		data, err := json.Marshal(part)
		switch s, g := r.Stats, r.Graph; {
		case err != nil:
			return
		case len(data) > b.maxPayload() && s != nil && len(s.Statements)+len(s.Tables) > 0:
			s.Statements, s.Tables = s.Statements[:len(s.Statements)/2], s.Tables[:len(s.Tables)*3/4]
		case len(data) > b.maxPayload() && g != nil && len(g.Results) > 0:
			for _, left := range g.Results[len(g.Results)/2:] {
				g.Omitted += left.Count
			}
			g.Results = g.Results[:len(g.Results)/2]
		default:
			_ = msg.Respond(data) // the asker will do without
			return
		}
	}
}

// Survey returns the stats of every handle on a NATS system that answers within
// the given time, ordered by database and name.
func Survey(ctx context.Context, config sqlcache.NATS, wait time.Duration) ([]sqlcache.Stats, error) {
	s, err := NewSurveyor(config)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	return s.Stats(ctx, wait, false)
}

// A Surveyor is the CLI's connection to the handles on a NATS system.
type Surveyor struct {
	conn  *nats.Conn
	owned bool
}

// NewSurveyor connects, unless config holds a connection.
func NewSurveyor(config sqlcache.NATS) (*Surveyor, error) {
	if _, err := option.Complete(sqlcache.Options{NATS: config, Coherence: sqlcache.CoherenceO2PL}); err != nil {
		return nil, err
	}
	if config.Conn != nil {
		return &Surveyor{conn: config.Conn}, nil
	}
	options, err := connectOptions(config, "survey")
	if err != nil {
		return nil, err
	}
	conn, err := nats.Connect(config.URL, options...)
	if err != nil {
		return nil, fmt.Errorf("sqlcache: cannot connect to NATS: %s", describe(err))
	}
	return &Surveyor{conn: conn, owned: true}, nil
}

// Close closes the connection that NewSurveyor made.
func (s *Surveyor) Close() {
	if s.owned {
		s.conn.Close()
	}
}

// Stats is Survey, perhaps with each handle's tables and statements.
func (s *Surveyor) Stats(ctx context.Context, wait time.Duration, details bool) ([]sqlcache.Stats, error) {
	var question []byte
	if details {
		question = []byte(admin.Details)
	}
	all, err := gather[sqlcache.Stats](ctx, s.conn, surveySubject, question, wait, -1)
	all = slices.DeleteFunc(all, func(s sqlcache.Stats) bool { return s.Cluster == nil })
	slices.SortFunc(all, func(a, b sqlcache.Stats) int {
		return cmp.Or(cmp.Compare(a.Database, b.Database), cmp.Compare(a.Cluster.Name, b.Cluster.Name))
	})
	return all, err
}

// Ask returns once the expected number of handles has replied, or has had time to.
func (s *Surveyor) Ask(ctx context.Context, q admin.Request, expected int) ([]admin.Reply, error) {
	question, _ := json.Marshal(q) // strings and numbers always encode
	all, err := gather[admin.Reply](ctx, s.conn, askSubject, question, admin.Patience+time.Second, expected)
	slices.SortFunc(all, func(a, b admin.Reply) int {
		return cmp.Or(cmp.Compare(a.Database, b.Database), cmp.Compare(a.Name, b.Name))
	})
	return all, err
}

func gather[T sqlcache.Stats | admin.Reply](ctx context.Context, conn *nats.Conn, subject string, question []byte, wait time.Duration, expected int) (all []T, _ error) {
	answers, err := conn.SubscribeSync(conn.NewInbox())
	if err == nil {
		defer func() { _ = answers.Unsubscribe() }()
		err = conn.PublishRequest(subject, answers.Subject, question)
	}
	waiting, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	for err == nil && len(all) != expected {
		var msg *nats.Msg
		var answer T
		if msg, err = answers.NextMsgWithContext(waiting); err == nil && json.Unmarshal(msg.Data, &answer) == nil {
			all = append(all, answer)
		}
	}
	if err != nil && waiting.Err() == nil && !errors.Is(err, nats.ErrNoResponders) {
		return nil, fmt.Errorf("sqlcache: asking over NATS: %w", err)
	}
	return all, ctx.Err()
}

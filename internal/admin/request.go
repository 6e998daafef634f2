package admin

import (
	"context"
	"path/filepath"
	"time"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// Patience bounds the time that a handle takes over one request.
const Patience = 25 * time.Second

// A Verb is what a request asks for.
type Verb string

// The verbs.
const (
	Stats   Verb = "stats"
	Details Verb = "details"
	Explain Verb = "explain"
	Graph   Verb = "graph"
	Flush   Verb = "flush"
	Doctor  Verb = "doctor"
)

// A Request is the CLI's, over HTTP or NATS.
type Request struct {
	Verb Verb `json:"verb"`
	// Peer and Database, unless they are empty, say which handles are to answer.
	Peer     string `json:"peer,omitempty"`
	Database string `json:"database,omitempty"`

	SQL    string   `json:"sql,omitempty"`
	Args   []string `json:"args,omitempty"`
	Tables []string `json:"tables,omitempty"`
	Limit  int      `json:"limit,omitempty"`
}

// Selects reports whether q is for the handle that would give r. A file goes by its base name too.
func (q Request) Selects(r Reply) bool {
	return (q.Peer == "" || q.Peer == r.Name) && (q.Database == "" || q.Database == r.Database || q.Database == filepath.Base(r.Database))
}

// A Reply is one handle's. It holds an error, or what the verb calls for.
type Reply struct {
	Name     string `json:"name"`
	Driver   string `json:"driver"`
	Database string `json:"database"`
	Error    string `json:"error,omitempty"`

	Stats       *sqlcache.Stats       `json:"stats,omitempty"`
	Explanation *sqlcache.Explanation `json:"explanation,omitempty"`
	Graph       *sqlcache.Graph       `json:"graph,omitempty"`
	Findings    []Finding             `json:"findings,omitempty"`
}

// An Answerer is a handle. It does not answer if the request is not for it, or it has closed.
type Answerer func(ctx context.Context, q Request) (r Reply, ok bool)

// A Handle is what the Driver method of an sqlcache *sql.DB returns.
type Handle interface {
	CacheAnswer(ctx context.Context, q Request) (r Reply, ok bool)
}

// A Status grades a Finding.
type Status string

// The statuses.
const (
	OK      Status = "ok"
	Warning Status = "warning"
	Failure Status = "failure"
)

// A Finding is the outcome of one of the doctor's checks.
type Finding struct {
	Check  string `json:"check"`
	Status Status `json:"status"`
	Detail string `json:"detail"`
	Advice string `json:"advice,omitempty"`
}

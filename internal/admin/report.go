package admin

import "github.com/sqlcache-go/sqlcache/sqlcache"

// The paths carry the protocol's version. Fields may be added to a version,
// but none may be removed or change its meaning.
const (
	statsPath = "/v1/stats"
	askPath   = "/v1/ask"
)

// A Report is one process's answer to a request for stats.
type Report struct {
	PID int `json:"pid"`
	// Program is the base name of the executable.
	Program string `json:"program"`
	// Caches has an element for each open handle that gave the address, oldest
	// first.
	Caches []sqlcache.Stats `json:"caches"`
}

package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const (
	challenge  = `Bearer realm="sqlcache"`
	maxRequest = 1 << 20
)

// A Guarded is a handle, and who may ask it: anyone, whoever has the token, or
// else only this process's user, from this host.
type Guarded struct {
	Answer Answerer
	Open   bool
	Token  string
}

// CheckToken reports why a token could not be sent in a header. It never quotes it.
func CheckToken(token string) error {
	if strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return errors.New("the token may hold only ASCII letters, digits and punctuation")
	}
	return nil
}

// Handler serves the handles that each request is allowed. It goes by the end of
// the path, so it can be mounted anywhere.
func Handler(handles func() []Guarded) http.Handler {
	return http.NewCrossOriginProtection().Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		allowed, status := admit(r, handles())
		switch path := r.URL.Path; {
		case status != http.StatusOK:
			w.Header().Set("WWW-Authenticate", challenge)
			http.Error(w, "only the program's own user may ask, or whoever has its token", status)
		case r.Method == http.MethodGet && (strings.HasSuffix(path, statsPath) || strings.HasSuffix(path, "/") || path == ""):
			reply(w, report(ask(r, allowed, Request{Verb: Details})))
		case r.Method == http.MethodPost && strings.HasSuffix(path, askPath):
			var q Request
			_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(Patience + timeout)) // a program's own server has its own
			if json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequest)).Decode(&q) != nil {
				http.Error(w, "the request is not the JSON expected", http.StatusBadRequest)
				return
			}
			reply(w, ask(r, allowed, q))
		case strings.HasSuffix(path, statsPath), strings.HasSuffix(path, askPath):
			http.Error(w, "method not allowed", http.StatusMethodNotAllowed)
		default:
			http.NotFound(w, r)
		}
	}))
}

func admit(r *http.Request, handles []Guarded) (allowed []Guarded, status int) {
	given, _ := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	digest, own := sha256.Sum256([]byte(given)), sync.OnceValue(func() bool { return isOwnUser(r) })
	for _, h := range handles {
		want := sha256.Sum256([]byte(h.Token))
		if h.Open || h.Token != "" && subtle.ConstantTimeCompare(digest[:], want[:]) == 1 || h.Token == "" && own() {
			allowed = append(allowed, h)
		}
	}
	switch {
	case len(allowed) > 0 || len(handles) == 0:
		return allowed, http.StatusOK
	case slices.ContainsFunc(handles, func(h Guarded) bool { return h.Token != "" }):
		return nil, http.StatusUnauthorized
	default:
		return nil, http.StatusForbidden
	}
}

// isOwnUser also keeps out a web page whose own name has been made to resolve to
// the loopback address, since the browser still sends that name, and whatever a
// local proxy has passed on.
func isOwnUser(r *http.Request) bool {
	host, _, err := net.SplitHostPort(r.Host)
	if err != nil {
		host = strings.Trim(r.Host, "[]")
	}
	local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	remote, err := netip.ParseAddrPort(r.RemoteAddr)
	if _, ok := loopback(host); !ok || err != nil || local == nil || !remote.Addr().IsLoopback() ||
		r.Header.Get("Forwarded") != "" || r.Header.Get("X-Forwarded-For") != "" {
		return false
	}
	uid, ok := socketOwner(remote, local.AddrPort())
	return ok && (uid == os.Geteuid() || uid == 0)
}

func ask(r *http.Request, handles []Guarded, q Request) []Reply {
	replies := []Reply{}
	for _, h := range handles {
		if reply, ok := h.Answer(r.Context(), q); ok {
			replies = append(replies, reply)
		}
	}
	return replies
}

func report(replies []Reply) Report {
	r := Report{PID: os.Getpid(), Caches: []sqlcache.Stats{}}
	if len(os.Args) > 0 {
		r.Program = filepath.Base(os.Args[0])
	}
	for _, reply := range replies {
		if reply.Stats != nil {
			r.Caches = append(r.Caches, *reply.Stats)
		}
	}
	return r
}

func reply[T Report | []Reply](w http.ResponseWriter, answer T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(answer) // fails only if the client has left
}

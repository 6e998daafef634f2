package admin_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/admin"
)

func TestClientRecognizesAnotherKindOfServer(t *testing.T) {
	says := func(body string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, body) }
	}
	for want, handler := range map[string]http.Handler{
		"HTTP status 404": http.NotFoundHandler(),
		"HTTP status 302": http.RedirectHandler("/elsewhere", http.StatusFound),
		"not the JSON":    says("<html>"),
		"lists no caches": says(`{"status": "ok"}`),
		"no HTTP answer":  http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }),
	} {
		s := httptest.NewServer(handler)
		_, err := fetch(t, s.Listener.Addr().String())
		s.Close()
		wantError(t, err, "is not an sqlcache endpoint")
		wantError(t, err, want)
	}
}

func TestClientGivesUpOnASilentProgram(t *testing.T) {
	client, err := admin.NewClient(listen(t, "tcp", "127.0.0.1:0").Addr().String(), "")
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	_, err = client.Stats(ctx)
	wantError(t, err, "no answer in time")
}

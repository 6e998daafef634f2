package admin

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"strings"
	"syscall"
)

// maxAnswer bounds what is read from a program that may be anything.
const maxAnswer = 16 << 20

// A Client reads one program's endpoint. It keeps no connection between calls.
// Its errors give the cause and the next step.
type Client struct {
	addr        address
	base, token string
	http        http.Client
}

// NewClient returns a client for an address that [CheckAddress] accepts, or for
// the URL at which a program has mounted a [Handler].
func NewClient(addr, token string) (*Client, error) {
	base := "http://localhost"
	if strings.HasPrefix(addr, "http://") || strings.HasPrefix(addr, "https://") {
		u, err := url.Parse(addr)
		if err != nil || u.User != nil || u.RawQuery != "" || u.Hostname() == "" {
			return nil, errors.New("the URL is not of the form http://host:port/path: give any token with --token")
		}
		base, addr = strings.TrimSuffix(addr, "/"), net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme]))
	}
	a, err := parseAddress(addr, token != "" || base != "http://localhost")
	if err = cmp.Or(err, CheckToken(token)); err != nil {
		return nil, err
	}
	return &Client{addr: a, base: base, token: token, http: http.Client{
		// Unlike the default transport, this takes no proxy from the environment.
		Transport: &http.Transport{
			DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
				return new(net.Dialer).DialContext(ctx, a.network, a.target)
			},
			DisableKeepAlives: true,
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

// Stats asks the program for its report.
func (c *Client) Stats(ctx context.Context) (Report, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var r Report
	if err := c.do(ctx, http.MethodGet, statsPath, nil, &r); err != nil {
		return Report{}, err
	}
	if r.Caches == nil {
		return Report{}, c.foreign("its answer lists no caches")
	}
	return r, nil
}

// Ask returns the replies of the handles that q selects.
func (c *Client) Ask(ctx context.Context, q Request) (replies []Reply, err error) {
	ctx, cancel := context.WithTimeout(ctx, Patience+timeout)
	defer cancel()
	body, _ := json.Marshal(q) // strings and numbers always encode
	err = c.do(ctx, http.MethodPost, askPath, body, &replies)
	return replies, err
}

func (c *Client) do(ctx context.Context, method, path string, question []byte, answer any) error {
	req, err := http.NewRequestWithContext(ctx, method, c.base+path, bytes.NewReader(question))
	if err != nil {
		return err
	}
	if req.Header.Set("Content-Type", "application/json"); c.token != "" {
		req.Header.Set("Authorization", "Bearer "+c.token)
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return c.explain(err)
	}
	defer resp.Body.Close()
	switch refused := resp.Header.Get("WWW-Authenticate") == challenge; {
	case refused && resp.StatusCode == http.StatusUnauthorized:
		return fmt.Errorf("%s wants its token: give --token or SQLCACHE_TOKEN the program's cache_admin_token", c.addr.target)
	case refused:
		return fmt.Errorf("%s answers only the program's own user, on its own host: run this as that user, or set cache_admin_token", c.addr.target)
	case resp.StatusCode != http.StatusOK:
		return c.foreign(fmt.Sprintf("HTTP status %d for %s", resp.StatusCode, path))
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxAnswer))
	if err != nil {
		return c.explain(err)
	}
	if json.Unmarshal(body, answer) != nil {
		return c.foreign("its answer is not the JSON expected")
	}
	return nil
}

func (c *Client) explain(err error) error {
	at := c.addr.target
	netErr, isNet := errors.AsType[net.Error](err)
	opErr, isOp := errors.AsType[*net.OpError](err)
	switch {
	case errors.Is(err, context.Canceled):
		return context.Canceled
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("nothing is listening on %s: check that the program is running, with cache_admin=%[1]s in its DSN", at)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("permission denied on %s: run this as the user that runs the program", at)
	case isNet && netErr.Timeout():
		return fmt.Errorf("no answer in time from %s: check that the program is not paused, and that this is its cache_admin address", at)
	case isOp && opErr.Op == "dial":
		return fmt.Errorf("cannot reach %s (%w): check the program's cache_admin address", at, opErr.Err)
	}
	return c.foreign("it gave no HTTP answer")
}

func (c *Client) foreign(evidence string) error {
	return fmt.Errorf("%s is not an sqlcache endpoint that this version can read (%s): check the program's cache_admin address and sqlcache version", c.addr.target, evidence)
}

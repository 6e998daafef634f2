package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"syscall"
)

// maxAnswer bounds what is read from a program that may be anything.
const maxAnswer = 16 << 20

// A Client reads one program's endpoint. It keeps no connection between calls.
// Its errors give the cause and the next step.
type Client struct {
	addr address
	http http.Client
}

// NewClient returns a client for an address that [CheckAddress] accepts.
func NewClient(addr string) (*Client, error) {
	a, err := parseAddress(addr)
	if err != nil {
		return nil, err
	}
	return &Client{addr: a, http: http.Client{
		// Unlike the default transport, this takes no proxy from the environment.
		Transport: &http.Transport{
			DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
				return new(net.Dialer).DialContext(ctx, a.network, a.target)
			},
			DisableKeepAlives: true,
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Timeout:       timeout,
	}}, nil
}

// Stats asks the program for its report.
func (c *Client) Stats(ctx context.Context) (Report, error) {
	var r Report
	if err := c.get(ctx, statsPath, &r); err != nil {
		return Report{}, err
	}
	if r.Caches == nil {
		return Report{}, c.foreign("its answer lists no caches")
	}
	return r, nil
}

func (c *Client) get(ctx context.Context, path string, answer any) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://localhost"+path, http.NoBody)
	if err != nil {
		return err
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return c.explain(err)
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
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

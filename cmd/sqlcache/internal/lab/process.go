package lab

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"sync"
	"time"
)

// orderTimeout is far longer than any order takes, so that a stuck scheme fails its trial and not the run.
const orderTimeout = time.Minute

// A process is the lab's end of a worker.
type process struct {
	cmd     *exec.Cmd
	orders  io.WriteCloser
	replies *json.Decoder
	stderr  firstLine
	ended   sync.Once
}

func startProcess(command []string) (_ *process, err error) {
	p := &process{cmd: exec.Command(command[0], command[1:]...)}
	p.cmd.Stderr = &p.stderr
	if p.orders, err = p.cmd.StdinPipe(); err != nil {
		return nil, err
	}
	out, err := p.cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	p.replies = json.NewDecoder(out)
	if err := p.cmd.Start(); err != nil {
		return nil, fmt.Errorf("cannot start a worker: %w", err)
	}
	return p, nil
}

// ask ends the process if ctx ends first.
func (p *process) ask(ctx context.Context, o order) (r reply, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, orderTimeout, fmt.Errorf("a worker did not %s within %v", o.Verb, orderTimeout))
	defer cancel()
	defer context.AfterFunc(ctx, p.end)()
	if err = json.NewEncoder(p.orders).Encode(o); err == nil {
		err = p.replies.Decode(&r)
	}
	switch {
	case ctx.Err() != nil:
		return r, context.Cause(ctx)
	case err != nil:
		p.end()
		return r, fmt.Errorf("a worker died: %s", cmp.Or(p.stderr.String(), p.cmd.ProcessState.String()))
	case r.Err != "":
		return r, errors.New(strings.TrimPrefix(r.Err, "sqlcache: "))
	default:
		return r, nil
	}
}

// end returns once the process is gone.
func (p *process) end() {
	p.ended.Do(func() {
		_ = p.cmd.Process.Kill() // it may have exited
		_ = p.cmd.Wait()         // ask reports how
	})
}

// firstLine keeps the start of what a worker says as it dies.
type firstLine struct{ text []byte }

func (f *firstLine) Write(p []byte) (int, error) {
	const most = 300
	f.text = append(f.text, p[:min(len(p), most-len(f.text))]...)
	return len(p), nil
}

func (f *firstLine) String() string {
	line, _, _ := strings.Cut(strings.TrimSpace(string(f.text)), "\n")
	return line
}

// A crew is some workers, which are given their orders at the same time.
type crew []*process

func (c crew) ask(ctx context.Context, to func(i int) order) ([]reply, error) {
	replies, errs := make([]reply, len(c)), make([]error, len(c))
	var asking sync.WaitGroup
	for i, p := range c {
		asking.Go(func() { replies[i], errs[i] = p.ask(ctx, to(i)) })
	}
	asking.Wait()
	return replies, cmp.Or(errs...)
}

func (c crew) all(ctx context.Context, v verb) ([]reply, error) {
	return c.ask(ctx, func(int) order { return order{Verb: v} })
}

// each gives orders that have nothing to return, one after another.
func (c crew) each(ctx context.Context, verbs ...verb) error {
	for _, v := range verbs {
		if _, err := c.all(ctx, v); err != nil {
			return err
		}
	}
	return nil
}

func (c crew) end() {
	for _, p := range c {
		p.end()
	}
}

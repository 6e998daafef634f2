package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
)

const writes = 100

// write raises the price again and again, and has the readers check each one.
func write(ctx context.Context, db *sql.DB, c config, out io.Writer) (err error) {
	if _, err := db.Exec("INSERT INTO " + c.Table + " VALUES (1, 0)"); err != nil {
		return err
	}
	var readers [2]*reader
	for i := range readers {
		if readers[i], err = startReader(c); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, readers[i].stop()) }()
	}

	for price := 1; price <= writes; price++ {
		if ctx.Err() != nil {
			return errors.New("interrupted")
		}
		if _, err := db.Exec("UPDATE "+c.Table+" SET price = $1 WHERE id = 1", price); err != nil {
			return err
		}
		// The write has returned, so from now on any other price is stale.
		for _, r := range readers {
			if err := r.ask(price); err != nil {
				return err
			}
		}
	}

	fmt.Fprintf(out, "writer, pid %d: %d writes through %s\n", os.Getpid(), writes, c.Driver)
	stale := 0
	for _, r := range readers {
		fmt.Fprintf(out, "reader, pid %d: %d reads, %d hits, %d results patched\n", r.process.Process.Pid, r.Reads, r.Hits, r.Patches)
		stale += r.Stale
	}
	fmt.Fprintln(out, "stale reads:", stale)
	if stale > 0 {
		return errors.New("a reader saw an old price: unless another program wrote to the table, report this as a bug")
	}
	return nil
}

// A reader is another process. The pipes to it only say what it ought to see:
// its cache learns of the writes over NATS.
type reader struct {
	process *exec.Cmd
	input   io.WriteCloser
	output  *json.Decoder
	tally
}

// startReader returns once the reader is ready.
func startReader(c config) (*reader, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	process := exec.Command(self)
	process.Env, process.Stderr = append(os.Environ(), asReader+"=1"), os.Stderr
	input, inputErr := process.StdinPipe()
	output, outputErr := process.StdoutPipe()
	if err := errors.Join(inputErr, outputErr); err != nil {
		return nil, err
	}
	if err := process.Start(); err != nil {
		return nil, err
	}
	r := &reader{process: process, input: input, output: json.NewDecoder(output)}
	if err := r.ask(c); err != nil {
		_ = r.stop() // it has printed its own reason
		return nil, err
	}
	return r, nil
}

// ask sends the config or a price, and waits for the reader's tally.
func (r *reader) ask(message any) error {
	if json.NewEncoder(r.input).Encode(message) != nil || r.output.Decode(&r.tally) != nil {
		return errors.New("a reader has stopped")
	}
	return nil
}

func (r *reader) stop() error {
	r.input.Close()
	return r.process.Wait()
}

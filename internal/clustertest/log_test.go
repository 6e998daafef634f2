//go:build unix

package clustertest

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
)

// secret is part of every password, token and text value in these tests.
const secret = "hush"

// What sqlcache logs.
const (
	logNATSDown    = "NATS is unreachable"
	logNATSUp      = "NATS is reachable again"
	logSuspended   = "hits are suspended"
	logResumed     = "hits have resumed"
	logCatalogDown = "cannot connect to read the catalog"
	logCatalogUp   = "the catalog can be read again"
	logMalformed   = "a malformed message"
	logNewer       = "a message of a newer version"
)

// logStates pairs the message for entering each state with that for leaving it.
var logStates = map[string]string{logNATSDown: logNATSUp, logSuspended: logResumed, logCatalogDown: logCatalogUp}

// A processLog is a worker's standard error: slog's JSON, and nothing else
// unless it has panicked or raced.
type processLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *processLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *processLog) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *processLog) count(message string) int { return strings.Count(l.String(), message) }

// check holds a log to the rules that apply whatever has happened: nothing
// secret, and nothing said twice unless the state has changed back in between.
func (l *processLog) check() error {
	// One fault can take hits away more than once, as peers come back one by one,
	// and so can a busy machine. More than this is flapping.
	const mostChanges = 4
	if l.count(secret) > 0 {
		return errors.New("the log holds a credential or a row's value")
	}
	said := map[string]bool{}
	for line := range strings.Lines(l.String()) {
		var record struct{ Msg string }
		if json.Unmarshal([]byte(line), &record) != nil {
			return fmt.Errorf("this did not come through slog: %s", line)
		}
		topic, entering := record.Msg, true
		for enter, leave := range logStates {
			if strings.Contains(record.Msg, enter) || strings.Contains(record.Msg, leave) {
				topic, entering = enter, strings.Contains(record.Msg, enter)
			}
		}
		if said[topic] == entering {
			return fmt.Errorf("%q was logged with no change of state", record.Msg)
		}
		if said[topic] = entering; l.count(topic) > mostChanges {
			return fmt.Errorf("%q was logged %d times", topic, l.count(topic))
		}
	}
	return nil
}

// awaitLog waits until the process has logged each message.
func (p *process) awaitLog(messages ...string) {
	p.tb.Helper()
	for _, message := range messages {
		eventually(p.tb, fmt.Sprintf("%s to log %q", p, message), func() bool { return p.log.count(message) > 0 })
	}
}

// awaitAllClear waits until the log has taken back each state that it entered.
func (p *process) awaitAllClear() {
	p.tb.Helper()
	for enter, leave := range logStates {
		eventually(p.tb, fmt.Sprintf("%s to log %q", p, leave), func() bool { return p.log.count(enter) == p.log.count(leave) })
	}
}

func TestLogCheck(t *testing.T) {
	for _, c := range []struct {
		messages []string
		ok       bool
	}{
		{[]string{logSuspended, logNATSDown, logNATSUp, logResumed, logSuspended, logMalformed}, true},
		{[]string{logSuspended, logNATSDown, logSuspended}, false},
		{[]string{logResumed}, false},
		{[]string{logMalformed, logMalformed}, false},
		{[]string{"nats://app:" + secret + "@bus"}, false},
	} {
		var l processLog
		for _, message := range c.messages {
			fmt.Fprintf(&l, "{\"msg\": %q}\n", "sqlcache: "+message)
		}
		if err := l.check(); (err == nil) != c.ok {
			t.Errorf("%q: %v", c.messages, err)
		}
	}
}

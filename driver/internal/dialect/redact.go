package dialect

import (
	"strings"
	"sync/atomic"
)

// A Redactor writes a statement's tokens on one line, with a ? for each literal.
type Redactor struct {
	text strings.Builder
	end  int
}

// Add takes the next token, and the offset at which it ends.
func (r *Redactor) Add(token string, end int, literal bool) {
	if r.end > 0 && end-len(token) > r.end {
		r.text.WriteByte(' ')
	}
	if r.end = end; literal {
		token = "?"
	}
	r.text.WriteString(token)
}

func (r *Redactor) String() string { return r.text.String() }

// A Redaction remembers a statement's redacted text, which few writes ever need.
type Redaction struct{ text atomic.Pointer[string] }

// Get calls redact if it has to.
func (r *Redaction) Get(redact func() string) string {
	if r.text.Load() == nil {
		r.text.Store(new(redact()))
	}
	return *r.text.Load()
}

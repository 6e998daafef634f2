package dialect

import (
	"context"

	"github.com/sqlcache-go/sqlcache/odg"
)

// A Foreseer is a Statement whose Changes says nothing, since they are learnt as
// it runs. Foresee guesses them from the text. It may miss some, such as a
// trigger's, so no result's freshness may rest on it.
type Foreseer interface {
	Foresee(ctx context.Context) []odg.Change
}

package my

// A name is that of a table or a routine. Its database is empty if the text gives none.
type name struct{ database, object string }

func (n name) String() string { return n.database + "." + n.object }

func (n name) quoted() string { return quote(n.database) + "." + quote(n.object) }

// nameAt returns the name that starts at i, and the index after it.
func (t *tokens) nameAt(i int) (n name, end int) {
	if t.is(i+1, ".") && t.at(i+2).kind == identifier {
		return name{t.list[i].text, t.list[i+2].text}, i + 3
	}
	return name{object: t.at(i).text}, i + 1
}

// A reference is a name in a place where SQL has a table.
type reference struct {
	name
	end     int // the index after it
	written bool
	// optional is set if it may be an alias or a WITH query instead.
	optional bool
}

// A clause is what is known of the tokens since the last open bracket.
type clause struct {
	query   bool // FROM leads to tables, as it does not in TRIM(… FROM …)
	listing bool // so does a comma
	joined  bool
	writing bool
	first   int // the statement's first reference
}

// references finds a text's tables without parsing it. It would rather find too
// many, which costs only hits. It reports false if it has lost its way.
func (t *tokens) references() (found []reference, ok bool) {
	stack, expecting, ok := []clause{{}}, false, true
	for i := 0; i < len(t.list); i++ {
		tok, c := t.list[i], &stack[len(stack)-1]
		if expecting {
			switch {
			case t.is(i, "low_priority", "high_priority", "delayed", "ignore", "into", "table"), tok.key == "lateral" && t.is(i+1, "("):
				continue
			case tok.key == "(":
				stack = append(stack, clause{query: true, listing: true, joined: true, writing: c.writing})
				continue
			case t.is(i, "select", "with", "values", "dual"):
			case tok.kind == identifier:
				n, end := t.nameAt(i)
				found, i = append(found, reference{name: n, end: end, written: c.writing}), end-1
				expecting = false
				continue
			default:
				ok = false
			}
		}
		switch expecting = false; tok.key {
		case "(":
			stack = append(stack, clause{})
		case ")":
			stack = stack[:max(1, len(stack)-1)]
		case ";":
			stack = append(stack[:0], clause{})
		default:
			if expecting = c.follow(t, i, len(found)); expecting && tok.key == "using" {
				for j := c.first; j < len(found); j++ {
					found[j].optional = true
				}
			}
		}
	}
	queries := t.commonTables()
	for i, r := range found {
		found[i].optional = r.optional || r.database == "" && queries[r.object]
	}
	return found, ok
}

// follow takes in the token at i, and reports whether a table comes next.
func (c *clause) follow(t *tokens, i, found int) bool {
	hinted := t.is(i-1, "for") // as in USE INDEX FOR JOIN
	switch key := t.list[i].key; {
	case key == "select":
		*c = clause{query: true}
	case key == "table":
		*c = clause{writing: t.is(i-1, "into")}
		return true
	case (key == "insert" || key == "replace") && !t.is(i+1, "(") && !t.is(i-1, "or"):
		*c = clause{writing: true}
		return true
	case key == "update" && !t.is(i-1, "for", "key", "on"):
		*c = clause{listing: true, joined: true, writing: true}
		return true
	case key == "delete" && !t.is(i-1, "on"):
		*c = clause{query: true, writing: true, first: found}
	case key == "from" && c.query:
		c.listing = true
		return true
	case key == "join" && !hinted, key == "straight_join" && c.listing, key == "using" && c.writing && c.listing && !c.joined:
		c.listing, c.joined = true, true
		return true
	case key == ",":
		return c.listing
	case t.is(i, "where", "group", "having", "order", "limit", "union", "set", "with") && !hinted,
		key == "update" && t.is(i-1, "key"),
		t.is(i, "window", "returning") && !t.is(i+1, ",", "use", "force", "ignore", "on", "using"): // or else it is an alias
		c.listing = false
	}
	return false
}

// definesQuery reports whether the name at i is being given to a WITH query.
func (t *tokens) definesQuery(i int) bool {
	if t.at(i).kind != identifier || !t.is(i-1, "with", "recursive", ",") {
		return false
	}
	if i++; t.is(i, "(") { // its columns
		for i++; t.at(i).kind == identifier || t.is(i, ","); {
			i++
		}
		i++
	}
	return t.is(i, "as") && t.is(i+1, "(")
}

func (t *tokens) commonTables() map[string]bool {
	if !t.has("with") {
		return nil
	}
	names := map[string]bool{}
	for i, tok := range t.list {
		if t.definesQuery(i) {
			names[tok.text] = true
		}
	}
	return names
}

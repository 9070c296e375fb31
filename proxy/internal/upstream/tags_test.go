package upstream

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strconv"
	"testing"

	"github.com/sealgate/sealgate/proxy/internal/login"
)

// pager stands in for the ways in which registries page.
type pager struct {
	tags                       []string
	most                       int    // in a page; 0 is no limit
	link                       string // before the query; "" sends none
	ignoresN, ignoresLast      bool
	rejectsLargeN, rejectsLast bool
	allWithoutN                bool
}

func (p pager) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	n, _ := strconv.Atoi(r.FormValue("n"))
	switch {
	case r.URL.Path == "/v2/other/tags/list":
		fmt.Fprint(w, `{"name":"other","tags":["z"]}`)
		return
	case r.URL.Path == "/error":
		fmt.Fprint(w, `{"errors":[{"code":"UNKNOWN"}]}`)
		return
	case r.URL.Path != "/v2/app/tags/list", p.rejectsLargeN && n > p.most, p.rejectsLast && r.FormValue("last") != "":
		w.WriteHeader(http.StatusBadRequest)
		return
	case p.allWithoutN && n == 0:
		p.most = 0
	}
	rest := p.tags
	if !p.ignoresLast {
		rest = slices.DeleteFunc(slices.Clone(rest), func(tag string) bool { return tag <= r.FormValue("last") })
	}
	if p.ignoresN {
		n = 0
	}
	page := rest[:min(len(rest), cmp.Or(n, len(rest)), cmp.Or(p.most, len(rest)))]
	if p.link != "" && len(page) < len(rest) {
		w.Header().Set("Link", fmt.Sprintf(`<%s?last=%s>; rel="next"`, p.link, page[len(page)-1]))
	}
	_ = json.NewEncoder(w).Encode(map[string]any{"name": "app", "tags": page})
}

func TestATagListIsWholeOrAnError(t *testing.T) {
	const route = "/v2/app/tags/list"
	for name, c := range map[string]struct {
		pager
		fails bool
	}{
		"as specified":                 {pager: pager{most: 300, link: route}},
		"no Link":                      {pager: pager{}},
		"no Link and small pages":      {pager: pager{most: 100}},
		"no Link, last ignored":        {pager: pager{ignoresLast: true}},
		"everything at once":           {pager: pager{ignoresN: true, ignoresLast: true}},
		"a wrong path":                 {pager: pager{most: 300, link: "/repository/hub" + route}},
		"another origin":               {pager: pager{most: 300, link: "http://127.0.0.1:1" + route}},
		"a Link that is no URL":        {pager: pager{most: 300, link: "http://["}},
		"a small limit on n":           {pager: pager{most: 100, rejectsLargeN: true, link: route}},
		"a Link to another list":       {pager: pager{most: 300, link: "/v2/other/tags/list"}},
		"a Link to an error":           {pager: pager{most: 300, link: "/error"}},
		"last rejected, all with no n": {pager: pager{most: 3, rejectsLast: true, allWithoutN: true}},
		"100 and last rejected":        {pager: pager{most: 100, rejectsLast: true}, fails: true},
		"a Link to the same page":      {pager: pager{most: 300, link: route, ignoresLast: true}, fails: true},
		"1,000 and no way on":          {pager: pager{most: 1000, ignoresLast: true}, fails: true},
	} {
		for _, count := range []int{0, 7, 2000, 2345} {
			c.tags = nil
			for i := range count {
				c.tags = append(c.tags, fmt.Sprintf("1.%05d", i))
			}
			server := httptest.NewServer(c.pager)
			address, _ := url.Parse(server.URL)
			got, err := New(Options{Name: "a.io", URL: address}).As(login.Own).Tags(t.Context(), "app")
			server.Close()
			if fails := c.fails && count > 1000; (err != nil) != fails || (err == nil && !slices.Equal(got, c.tags)) {
				t.Errorf("%s: got %d of %d tags, and %v", name, len(got), count, err)
			}
		}
	}
}

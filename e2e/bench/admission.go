package main

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
)

func admission(b *bench) {
	own := b.root.Issue("webhook", func(c *x509.Certificate) {
		c.IPAddresses, c.ExtKeyUsage = []net.IP{{127, 0, 0, 1}}, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
	})
	b.write("webhook.pem", "%s%s", own.PEM(), own.KeyPEM())
	address := freeAddress()
	b.sealgate("sealgate", b.registry.URL, fmt.Sprintf(
		"tls: {cert: webhook.pem, key: webhook.pem}\nauditLog: audit.log\nadmin: %s\nadmission: {listen: %s}\n%s", freeAddress(), address, oneRule))
	roots := x509.NewCertPool()
	roots.AddCert(b.root.Certificate)
	caller := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: clients, TLSClientConfig: &tls.Config{RootCAs: roots}}}
	review := func(body []byte) float64 {
		started := time.Now()
		response, err := caller.Post("https://"+address+"/validate", "application/json", bytes.NewReader(body))
		testkit.Check(err)
		defer response.Body.Close()
		if answer := testkit.Must(io.ReadAll(response.Body)); !bytes.Contains(answer, []byte(`"allowed":true`)) {
			panic(string(answer))
		}
		return 1000 * time.Since(started).Seconds()
	}
	pushed := 0
	newPod := func(images int) []byte {
		var names []string
		for range images {
			pushed++
			repository := b.registry.Repository(fmt.Sprint("app", pushed))
			b.key.Sign(repository, repository.PushImage("v1"))
			names = append(names, fmt.Sprintf("registry.example.com/app%d:v1", pushed))
		}
		return testkit.PodReview(names...).JSON()
	}

	warm, times := newPod(1), make([][]float64, clients)
	together(func(int) { review(warm) })
	together(func(client int) {
		for range 2000 {
			times[client] = append(times[client], review(warm))
		}
	})
	all := slices.Sorted(slices.Values(slices.Concat(times...)))
	target(fmt.Sprintf("ms for a warm review at the 99th percentile (median %.1f)", median(all)), all[len(all)*99/100], 0, 10)

	var ones, tens [][]byte
	for range 15 {
		ones, tens = append(ones, newPod(1)), append(tens, newPod(10))
	}
	b.registry.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		time.Sleep(50 * time.Millisecond)
		next.ServeHTTP(w, r)
	})
	var one, ten []float64
	for i := range ones {
		one, ten = append(one, review(ones[i])), append(ten, review(tens[i]))
	}
	target(fmt.Sprintf("cold pod of ten images (%.0f ms) / of one (%.0f ms)", median(ten), median(one)), ratio(ten, one), 0, 1.5)
}

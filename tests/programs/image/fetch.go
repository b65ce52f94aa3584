// A static program, which reaches the kernel with no C library in between.
//
//	fetch -serve ADDRESS FOLDER   serves a folder over HTTP
//	fetch URL...                  fetches all at once, and prints the SHA-256 of each
package main

import (
	"crypto/sha256"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
)

func digest(url string) string {
	response, err := http.Get(url)
	if err != nil {
		log.Fatal(err)
	}
	defer response.Body.Close()
	hash := sha256.New()
	if _, err := io.Copy(hash, response.Body); err != nil {
		log.Fatal(err)
	}
	return fmt.Sprintf("%x", hash.Sum(nil))
}

func main() {
	if len(os.Args) == 4 && os.Args[1] == "-serve" {
		log.Fatal(http.ListenAndServe(os.Args[2], http.FileServer(http.Dir(os.Args[3]))))
	}
	digests := make(chan string)
	for _, url := range os.Args[1:] {
		go func(url string) { digests <- digest(url) }(url)
	}
	for range os.Args[1:] {
		fmt.Println(<-digests)
	}
}

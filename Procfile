release: ivrs db upgrade
web: ivrs web
worker: ivrs worker
